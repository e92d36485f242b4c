"""A Linux guest under QEMU's emulator, which runs shell commands sent over a serial line.

Start it only inside a network namespace: its network reaches whatever this process can reach.
"""

import os
import re
import select
import socket
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from .app import DIE_WITH_PARENT
from .guest_image import build_initramfs
from .nvme_tcp import IN_CAPSULE_BYTES
from .target import LOOPBACK, Export, free_port

HOST_ADDRESS = "10.0.2.2"
"""Where the guest finds the loopback of the namespace that QEMU runs in."""
_GUEST_PORT = 4420
_PATIENCE_S = 600


def has_routes() -> bool:
    """Whether this process can reach more than its loopback."""
    return bool(Path("/proc/net/route").read_text().splitlines()[1:])


class Guest:
    """A booted guest. As a context, it is killed at the end."""

    def __init__(self, kernel: Path, folder: Path, devices: Sequence[str] = ()) -> None:
        assert not has_routes(), f"the guest could leave loopback: {socket.if_nameindex()}"
        self._port = free_port()
        self._console = folder / "guest.log"
        command = [
            *(*DIE_WITH_PARENT, "qemu-system-x86_64", "-accel", "tcg", "-m", "512"),
            *("-nodefaults", "-display", "none", "-no-reboot", "-kernel", str(kernel / "vmlinuz")),
            *("-initrd", str(build_initramfs(kernel, folder))),
            *("-append", "console=ttyS0 panic=-1 quiet loglevel=5 mitigations=off no_timer_check"),
            *("-serial", f"file:{self._console}", "-serial", "stdio"),
            *("-netdev", f"user,id=net,hostfwd=tcp:{LOOPBACK}:{self._port}-:{_GUEST_PORT}"),
            *("-device", "virtio-net-pci,netdev=net,romfile=", *devices),
        ]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def begin(self, script: str) -> None:
        """Starts one line of shell, which ends at its first failure."""
        assert self._process.stdin and "\n" not in script
        self._process.stdin.write(f"{script}\n".encode())
        self._process.stdin.flush()

    def finish(self) -> str:
        """Waits for the line that was begun, and returns its output. Fails if it did."""
        assert self._process.stdout
        output = b""
        while not (end := re.search(rb"@@ (\d+)\r?\n", output)):
            ready, _, _ = select.select([self._process.stdout], [], [], _PATIENCE_S)
            received = os.read(self._process.stdout.fileno(), 4096) if ready else b""
            if not received:
                raise RuntimeError(f"the guest fell silent after {output!r}")
            output += received
        text = output[: end.start()].decode(errors="replace").strip()
        if int(end[1]):
            raise RuntimeError(f"the guest's command ended with status {int(end[1])}:\n{text}")
        return text

    def run(self, *commands: str) -> str:
        """Runs shell commands in order, and returns their output."""
        self.begin("; ".join(commands))
        return self.finish()

    def find_drive(self, serial: str) -> str:
        """Waits for an NVMe drive, and returns its device. Linux numbers the drives as they answer."""
        return self.run(
            f"until serial=$(grep -lws {serial} /sys/block/nvme*/device/serial); do sleep 0.1; done",
            "device=/dev/$(echo $serial | cut -d/ -f4)",
            "until [ -e $device ]; do sleep 0.1; done",
            "echo $device",
        )

    def export(self, name: str, device: str) -> Export:
        """Serves a block device of the guest over NVMe/TCP."""
        nqn = f"nqn.2026-01.test.zcache:{name}"
        self.run(
            "cd /sys/kernel/config/nvmet",
            "if [ ! -e ports/1 ]; then mkdir ports/1",
            "echo tcp >ports/1/addr_trtype",
            "echo ipv4 >ports/1/addr_adrfam",
            "echo 10.0.2.15 >ports/1/addr_traddr",
            # Linux waits for ever for a write that fits into its capsule but is sent apart.
            f"echo {IN_CAPSULE_BYTES} >ports/1/param_inline_data_size",
            f"echo {_GUEST_PORT} >ports/1/addr_trsvcid; fi",
            f"mkdir subsystems/{nqn} subsystems/{nqn}/namespaces/1",
            f"echo 1 >subsystems/{nqn}/attr_allow_any_host",
            f"echo -n {device} >subsystems/{nqn}/namespaces/1/device_path",
            f"echo 1 >subsystems/{nqn}/namespaces/1/enable",
            f"ln -s $PWD/subsystems/{nqn} ports/1/subsystems/",
        )
        return Export(self._port, nqn)

    def __enter__(self) -> Self:
        try:
            self.finish()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()
