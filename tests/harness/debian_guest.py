"""A Debian guest with systemd, an IOMMU and a PCIe ZNS drive. It has no network but its own loopback."""

import base64
import json
import socket
import subprocess
import tarfile
from collections.abc import Sequence
from pathlib import Path

from .app import DIE_WITH_PARENT
from .devices import sparse_file
from .guest import Guest
from .units import BLOCK, MIB
from .wait import PATIENCE_S

ZNS_ADDRESS = "0000:00:1a.0"
DISK_ADDRESS = "0000:00:12.0"
SHARING_ADDRESS, NEIGHBOUR_ADDRESS = "0000:00:13.0", "0000:00:13.1"
"""An NVMe drive, and another device in its IOMMU group."""
DISK = "/dev/disk/by-id/virtio-disk"
ZONES, ZONE_BYTES, ZONE_CAPACITY_BYTES, ACTIVE_ZONES = 32, 2 * MIB, 3 * MIB // 2, 14
_DISK_BYTES = 512 * MIB
# With ERMS Linux clears pages byte by byte, which takes the emulator minutes after a reboot.
_CPU = "max,erms=off,la57=off"
_KERNEL_OPTIONS = (
    "root=/dev/vda rw console=ttyS0 quiet loglevel=5 mitigations=off no_timer_check intel_iommu=on "
    "init_on_alloc=0 systemd.wants=shell.service systemd.show_status=yes "
    "systemd.mask=serial-getty@ttyS0.service systemd.mask=e2scrub_reap.service"
)


def _slot(address: str) -> str:
    return f"addr={address.rsplit(':', 1)[1]}"


class DebianGuest(Guest):
    """Boots `image`, which stays unchanged. The drive keeps its zones' states across a reboot."""

    def __init__(
        self,
        image: Path,
        folder: Path,
        package: Path,
        qemu: Sequence[str] = ("qemu-system-x86_64",),
        flags: Sequence[str] = (),
    ) -> None:
        self._monitor = folder / "monitor"
        with tarfile.open(folder / "package.img", "w") as archive:
            archive.add(package, "zcache.deb")
        drives = {
            "root": f"{image / 'root.ext4'},snapshot=on",
            "package": folder / "package.img",
            "disk": sparse_file(folder / "disk.img", _DISK_BYTES),
            "zns": sparse_file(folder / "zns.img", ZONES * ZONE_BYTES),
        }
        devices = [
            "intel-iommu,intremap=on,aw-bits=48",
            "virtio-blk-pci,drive=root",
            "virtio-blk-pci,drive=package,serial=package",
            f"virtio-blk-pci,drive=disk,serial=disk,{_slot(DISK_ADDRESS)}",
            f"nvme,serial=sharing,multifunction=on,{_slot(SHARING_ADDRESS)}",
            f"virtio-rng-pci,{_slot(NEIGHBOUR_ADDRESS)}",
            f"nvme,id=nvme,serial=zns,{_slot(ZNS_ADDRESS)}",
            f"nvme-ns,bus=nvme,drive=zns,logical_block_size={BLOCK},physical_block_size={BLOCK},zoned=true,"
            f"zoned.zone_size={ZONE_BYTES},zoned.zone_capacity={ZONE_CAPACITY_BYTES},"
            f"zoned.max_open={ACTIVE_ZONES},zoned.max_active={ACTIVE_ZONES}",
        ]
        command = [
            *(*DIE_WITH_PARENT, *qemu, "-accel", "tcg", "-cpu", _CPU, "-smp", "2"),
            *("-m", "4G", "-M", "q35,kernel-irqchip=split", "-nodefaults", "-display", "none"),
            *("-kernel", str(image / "vmlinuz"), "-initrd", str(image / "initrd")),
            *("-append", _KERNEL_OPTIONS, "-qmp", f"unix:{self._monitor},server=on,wait=off"),
            *("-serial", f"file:{folder / 'guest.log'}", "-serial", "stdio"),
        ]
        for name, file in drives.items():
            command += ["-drive", f"if=none,format=raw,cache=unsafe,id={name},file={file}"]
        for device in devices:
            command += ["-device", device]
        self._process = subprocess.Popen([*command, *flags], stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def write(self, path: str, text: str) -> None:
        encoded = base64.b64encode(text.encode()).decode()
        self.run(f"mkdir -p $(dirname {path})", f"echo {encoded} | base64 -d >{path}")

    def reboot(self) -> None:
        """Returns when the next boot is done."""
        boot = "cat /proc/sys/kernel/random/boot_id"
        before = self.run(boot)
        self.run("systemctl reboot", "sleep infinity")
        assert self.run(boot) != before

    def throttle_drive(self, bytes_per_s: int) -> None:
        """Limits the ZNS drive's reads and writes, but not its other commands. 0 lifts the limit."""
        limits = dict.fromkeys(("bps_rd", "bps_wr", "iops", "iops_rd", "iops_wr"), 0) | {"bps": bytes_per_s}
        requests = [
            {"execute": "qmp_capabilities"},
            {"execute": "block_set_io_throttle", "arguments": {"device": "zns", **limits}},
        ]
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.settimeout(PATIENCE_S)
            monitor.connect(str(self._monitor))
            answers = (
                line for line in map(json.loads, monitor.makefile()) if line.keys() & {"return", "error"}
            )
            for request in requests:
                monitor.sendall(json.dumps(request).encode())
                answer = next(answers)
                assert "return" in answer, answer
