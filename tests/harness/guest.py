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
from .target import LOOPBACK, free_port

HOST_ADDRESS = "10.0.2.2"
"""Where the guest finds the loopback of the namespace that QEMU runs in."""
GUEST_PORT = 4420
"""The guest's port behind `Guest.port`."""
_PATIENCE_S = 600


class Guest:
    """A booted guest. As a context, it is killed at the end."""

    def __init__(self, kernel: Path, folder: Path, devices: Sequence[str] = ()) -> None:
        routes = Path("/proc/net/route").read_text().splitlines()[1:]
        assert not routes, f"the guest could leave loopback: {socket.if_nameindex()}"
        self.port = free_port()
        self._console = folder / "guest.log"
        command = [
            *(*DIE_WITH_PARENT, "qemu-system-x86_64", "-accel", "tcg", "-m", "512"),
            *("-nodefaults", "-display", "none", "-no-reboot", "-kernel", str(kernel / "vmlinuz")),
            *("-initrd", str(build_initramfs(kernel, folder))),
            *("-append", "console=ttyS0 panic=-1 quiet loglevel=5 mitigations=off no_timer_check"),
            *("-serial", f"file:{self._console}", "-serial", "stdio"),
            *("-netdev", f"user,id=net,hostfwd=tcp:{LOOPBACK}:{self.port}-:{GUEST_PORT}"),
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
