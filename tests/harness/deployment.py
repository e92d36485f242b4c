"""zcache as an administrator sets it up in a `DebianGuest`, with the guest as its own host."""

import json
import subprocess
from pathlib import Path
from typing import Any

from .debian_guest import DISK, ZNS_ADDRESS, DebianGuest
from .paths import ROOT, built

NQN = "nqn.2026-01.test.zcache:data"
CONFIG = "/etc/zcache/zcache.yaml"
VOLUME_DEVICE = "/dev/disk/by-id/nvme-zcache_*[0-9a-fA-F][0-9a-fA-F]"
HUGEPAGES = 600
_SUMS = "/root/sums"


def config(address: str = ZNS_ADDRESS, disk: str = f"path: {DISK}") -> str:
    return f"""
cores: [1]
caches:
  - name: zns
    flash: {{pcie: "{address}"}}
    volumes:
      - {{name: data, disk: {{{disk}}}, mode: write-back, sequential_cutoff_kib: 0}}
subsystems:
  - {{nqn: "{NQN}", volumes: [data], listeners: ["127.0.0.1:4420"]}}
"""


def build_package(folder: Path) -> tuple[Path, str]:
    """The Debian package, and what it depends on."""
    subprocess.run([ROOT / "packaging/build-deb.sh", built("zcache").parent, folder], check=True)
    (package,) = folder.glob("zcache_*.deb")
    return package, subprocess.check_output(["dpkg-deb", "--field", package, "Depends"], text=True).strip()


class Deployment:
    def __init__(self, guest: DebianGuest) -> None:
        self.guest = guest
        self.run = guest.run

    def install(self) -> None:
        self.run(
            "tar -xf /dev/disk/by-id/virtio-package -C /tmp",
            "apt-get update -qq",
            "DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends /tmp/zcache.deb",
            "head -c 1M /dev/urandom >/root/noise",
        )
        self.guest.write(CONFIG, config())
        self.guest.write("/etc/sysctl.d/80-zcache.conf", f"vm.nr_hugepages={HUGEPAGES}\n")
        self.guest.write("/etc/modules-load.d/zcache.conf", "vfio-pci\nnvme-tcp\n")
        # As driverctl does, this takes the drive before the kernel's driver can.
        rule = f'ACTION=="add", KERNEL=="{ZNS_ADDRESS}", ATTR{{driver_override}}="vfio-pci"'
        probe = "RUN+=\"/bin/sh -c 'echo %k >/sys%p/driver/unbind; echo %k >/sys/bus/pci/drivers_probe'\""
        self.guest.write("/etc/udev/rules.d/10-zcache.rules", f"{rule}, {probe}\n")
        self.run("systemctl restart systemd-sysctl systemd-modules-load", "systemctl enable zcache")
        self.bind(ZNS_ADDRESS, "vfio-pci")

    def bind(self, address: str, driver: str) -> None:
        device = f"/sys/bus/pci/devices/{address}"
        self.run(
            f"echo {driver} >{device}/driver_override",
            f"[ ! -e {device}/driver ] || echo {address} >{device}/driver/unbind",
            f"echo {address} >/sys/bus/pci/drivers_probe",
        )

    def connect(self) -> str:
        """Starts the service unless it runs, and returns the volume's block device."""
        self.run("systemctl start zcache")
        return self.connect_with(f"nvme connect -t tcp -a 127.0.0.1 -s 4420 -n {NQN} --reconnect-delay 1")

    def connect_with(self, line: str) -> str:
        """Returns the volume's block device."""
        waiting = f"timeout 60 sh -c 'until [ -e {VOLUME_DEVICE} ]; do sleep 0.2; done'"
        return self.run(f"{line} -k 60 >/dev/null", waiting, "udevadm settle", f"realpath {VOLUME_DEVICE}")

    def make_file_system(self, device: str, options: str = "defaults") -> None:
        self.run(f"mkfs.ext4 -qF -E nodiscard {device}", f"mount -o {options} {device} /mnt", f": >{_SUMS}")

    def stop(self) -> None:
        self.run("! mountpoint -q /mnt || umount /mnt", f"nvme disconnect -n {NQN}", "systemctl stop zcache")

    def stats(self) -> dict[str, Any]:
        stats: dict[str, Any] = json.loads(self.run("zcache status --json 2>/dev/null"))[0]
        return stats

    @staticmethod
    def writing(batch: str, files: int, *, sync: bool) -> str:
        """Shell that writes files of 1 MiB. Each has its own shift of the noise, and is summed first."""
        return (
            f"cd /dev/shm; for f in $(seq -f {batch}%g {files}); do "
            f"cat {_SUMS} /root/noise >$f; md5sum $f >>{_SUMS}; "
            f"dd if=$f of=/mnt/$f bs=256k status=none {'conv=fsync' if sync else ''}; rm $f; done"
        )

    def verified_files(self, device: str) -> int:
        """Checks the file system and every file that was written, past the page cache."""
        verdicts = self.run(
            "! mountpoint -q /mnt || umount /mnt",
            "echo 3 >/proc/sys/vm/drop_caches",
            f"e2fsck -fn {device}",
            f"mount {device} /mnt",
            "cd /mnt",
            f"md5sum -c {_SUMS}",
        )
        return verdicts.count(": OK")
