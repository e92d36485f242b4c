# Devices that store nothing and answer at once, to measure the target's own cost.

caches:
  - name: flash
    flash:
      null_device: 16GiB
      zone_size: 64MiB
    verify_checksums: false
    volumes:
      - name: "null"
        disk:
          null_device: 64GiB

subsystems:
  - nqn: nqn.2026-01.io.zcache:null
    volumes: ["null"]
    listeners: [127.0.0.1:4420]
