"""A Debian 13 guest that is like a real box, with SATA, SAS and FDP drives, LVM, MD, LUKS and PostgreSQL."""

import json
from pathlib import Path
from typing import Any

from .debian_archive import qemu_with_placement
from .debian_guest import DebianGuest
from .debian_image import provide_debian
from .deployment import CONFIG, NQN, Deployment, build_package
from .devices import sparse_file
from .units import BLOCK, MIB

RELEASE = "trixie"
SATA_DISK, SATA_SSD = (f"/dev/disk/by-id/ata-QEMU_HARDDISK_{serial}" for serial in ("hdd", "ssd"))
FDP_ADDRESS, UNIT_BYTES, HANDLES = "0000:00:1b.0", 3 * MIB, 8
HANG, RESUME = "dmsetup suspend --noflush --nolockfs hanging", "dmsetup resume --noudevsync hanging"
_TOOLS = ("lvm2", "mdadm", "cryptsetup-bin", "fdisk", "ktls-utils", "keyutils", "iproute2", "postgresql")
_FOR_RDMA = ("ibverbs-providers",)
# Its own release's nvme-cli derives TLS keys in a way that no target accepts.
_NEW_NVME_CLI = ("nvme-cli/forky", "libnvme1t64/forky")


def box_guest(folder: Path) -> DebianGuest:
    package, depends = build_package(folder)
    flags = []
    for name, size_mib, discard in [("hdd", 512, "ignore"), ("ssd", 64, "unmap"), ("fdp", 144, "unmap")]:
        image = sparse_file(folder / f"{name}.img", size_mib * MIB)
        flags += ["-drive", f"if=none,format=raw,cache=unsafe,id={name},discard={discard},file={image}"]
    for device in [
        "ide-hd,bus=ide.0,drive=hdd,serial=hdd,rotation_rate=7200,discard_granularity=0",
        "ide-hd,bus=ide.1,drive=ssd,serial=ssd,rotation_rate=1",
        f"nvme-subsys,id=placing,fdp=on,fdp.nrg=1,fdp.nruh={HANDLES},fdp.runs={UNIT_BYTES}",
        f"nvme,id=fdp-bus,serial=fdp,subsys=placing,mdts=5,addr={FDP_ADDRESS.rsplit(':', 1)[1]}",
        f"nvme-ns,bus=fdp-bus,drive=fdp,logical_block_size={BLOCK},physical_block_size={BLOCK},"
        f"fdp.ruhs={';'.join(map(str, range(HANDLES)))}",
    ]:
        flags += ["-device", device]
    image = provide_debian(depends, RELEASE, (*_TOOLS, *_FOR_RDMA, *_NEW_NVME_CLI))
    return DebianGuest(image, folder, package, qemu_with_placement(), flags)


class Box(Deployment):
    def configure(self, flash: dict[str, Any], disk: dict[str, Any], **subsystem: Any) -> dict[str, Any]:
        """Writes and returns a config with one volume in write-back, whose dirty data stays on the flash."""
        volume = {
            "name": "data",
            "disk": disk,
            "mode": "write-back",
            "clean_after_s": 3600,
            "sequential_cutoff_kib": 0,
        }
        config = {
            "cores": [1],
            "caches": [{"name": "flash", "flash": flash, "volumes": [volume]}],
            "subsystems": [{"nqn": NQN, "volumes": ["data"], "listeners": ["127.0.0.1:4420"]} | subsystem],
        }
        self.save(config)
        return config

    def save(self, config: dict[str, Any]) -> None:
        self.guest.write(CONFIG, json.dumps(config))

    def connect_line(self) -> str:
        """The first command that the target prints for its hosts."""
        return self.run(f"zcache serve --check --config {CONFIG} 2>/dev/null | grep -m 1 '^nvme connect'")

    def until(self, condition: str) -> None:
        """Waits for a shell command to succeed."""
        self.run(f"for try in $(seq 300); do if {condition}; then exit 0; fi; sleep 0.3; done", "exit 1")

    def sas_disk(self, *parameters: str) -> str:
        """Adds a `scsi_debug` disk, and returns a path that outlasts its removal."""
        self.run(f"modprobe scsi_debug dev_size_mb=128 {' '.join(parameters)}")
        self.until("ls /dev/disk/by-id/scsi-3* >/dev/null 2>&1")
        return self.run("udevadm settle", "ls /dev/disk/by-id/scsi-3*")

    def add_hanging_volume(self, config: dict[str, Any]) -> None:
        """Gives `config` the volume `hanging`, whose disk answers nothing between HANG and RESUME."""
        self.run(
            "truncate -s 64M /root/hanging.img",
            'dmsetup create hanging --table "0 131072 linear $(losetup -f --show /root/hanging.img) 0"',
            "udevadm settle",
        )
        volume = {"name": "hanging", "disk": {"path": "/dev/mapper/hanging"}, "mode": "pass-through"}
        config["caches"][0]["volumes"].append(volume)

    def counted(self, device: str, field: int) -> int:
        """A field of the kernel's statistics of a device, counted from 0."""
        return int(self.run(f"cat /sys/class/block/$(basename $(realpath {device}))/stat").split()[field])

    def journal(self) -> str:
        """What the running target has logged."""
        return self.run("journalctl --sync", "journalctl -o cat _PID=$(systemctl show -P MainPID zcache)")

    def reset(self) -> None:
        """Leaves a stopped target without state, and blank devices."""
        self.stop()
        self.run(
            "rm -rf /var/lib/zcache/* /root/*.img /etc/udev/rules.d/63-zcache.rules",
            "udevadm control --reload",
            "dmsetup remove_all",
            "mdadm --stop --scan || true",
            "losetup -D",
            "udevadm settle",
            "! grep -q scsi_debug /proc/modules || rmmod scsi_debug",
            f"blkdiscard -qf {SATA_SSD}",
            f"dd if=/dev/zero of={SATA_DISK} bs=1M count=2 conv=fsync status=none",
            "udevadm settle",
        )
