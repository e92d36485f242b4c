# Two hard disks cached on a PCIe ZNS drive, for one host that must prove who it is.
# Put in your own devices and addresses; docs/hardware.md and docs/security.md have the steps.

cores: [2, 3]
memory: 2GiB
metrics: 9420

caches:
  - name: zns
    flash:
      pcie: "0000:03:00.0"
      namespace: 2
    volumes:
      - name: database
        disk:
          path: /dev/disk/by-id/wwn-FIRST-DISK
        mode: write-back
      - name: archive
        disk:
          path: /dev/disk/by-id/wwn-SECOND-DISK
        mode: write-around

subsystems:
  - nqn: nqn.2026-01.com.example:storage
    volumes: [database, archive]
    listeners: [192.0.2.10:4420]
    hosts:
      - nqn: nqn.2026-01.com.example:host1
        dhchap_key_file: /etc/zcache/host1.dhchap
