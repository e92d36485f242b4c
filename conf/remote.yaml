# A local SSD without zones in front of a namespace of another NVMe/TCP target.

caches:
  - name: ssd
    flash:
      path: /dev/disk/by-id/nvme-LOCAL-SSD
      unmap: true
    volumes:
      - name: far
        disk:
          nvme_tcp:
            address: 192.0.2.20:4420
            nqn: nqn.2026-01.com.example:shelf
            host_nqn: nqn.2026-01.com.example:cache
          namespace: 1

subsystems:
  - nqn: nqn.2026-01.com.example:near
    volumes: [far]
    listeners: [127.0.0.1:4420]
