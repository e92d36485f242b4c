# A cached disk on this machine alone, with sparse files in place of the drives.
# The files are made on the first start, and a later start finds the cache warm.

caches:
  - name: flash
    flash:
      path: ~/.local/state/zcache/demo/flash.img
      create: 1GiB
      zone_size: 16MiB
    volumes:
      - name: demo
        disk:
          path: ~/.local/state/zcache/demo/disk.img
          create: 8GiB
        mode: write-through

subsystems:
  - nqn: nqn.2026-01.io.zcache:demo
    volumes: [demo]
    listeners: [127.0.0.1:4420]
