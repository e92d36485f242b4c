"""A virtual machine on a target's vhost sockets, started with the arguments that the target prints."""

import contextlib
import shlex
from collections.abc import Iterator
from pathlib import Path

from .guest import Guest
from .served import Served, zcache

_NOISE_MIB = 4


class Machine(Guest):
    """It has two processors, and so two queues for each disk. Its disks are /dev/vda and so on."""

    def __init__(self, kernel: Path, target: Served) -> None:
        printed = zcache("serve", "--check", "--config", target.config_path).stdout.replace("SIZE", "512M")
        first, *others = (shlex.split(line) for line in printed.splitlines() if line.startswith("qemu-"))
        disks = [word for words in others for word in words[words.index("-chardev") :]]
        super().__init__(kernel, target.folder, ["-smp", "2", *first[1:], *disks])

    @contextlib.contextmanager
    def checking(self, device: str) -> Iterator[None]:
        """Meanwhile four programs write new data and read it back. None may get an error or old data."""
        size = f"bs=64k count={_NOISE_MIB * 4}"
        one_round = (
            f"dd if=/tmp/noise of=/tmp/$job {size} iflag=skip_bytes skip=$((RANDOM * 8)) status=none; "
            f"dd if=/tmp/$job of={device} {size} seek=$((job * 16)) oflag=direct conv=notrunc status=none; "
            f"dd if={device} {size} skip=$((job * 16)) iflag=direct status=none | cmp - /tmp/$job"
        )
        job = f"until [ -e /tmp/end ]; do {one_round}; echo >>/tmp/rounds$job; done; touch /tmp/ended$job"
        self.run(
            "rm -f /tmp/end* /tmp/rounds* /tmp/failed",
            f"[ -e /tmp/noise ] || head -c {_NOISE_MIB << 20} /dev/urandom >/tmp/noise",
            f"for job in 0 1 2 3; do job=$job sh -ec '{job}' >>/tmp/failed 2>&1 & done",
        )
        self.await_round()
        yield
        self.await_round()
        self.run(
            "touch /tmp/end", "for job in 0 1 2 3; do until [ -e /tmp/ended$job ]; do sleep 0.1; done; done"
        )
        self.verify(device)

    def await_round(self) -> None:
        """Waits until each program of `checking` has ended another round."""
        check = "if [ -s /tmp/failed ]; then cat /tmp/failed; exit 1; fi"
        wait = f"until [ -e /tmp/rounds$job ]; do {check}; sleep 0.1; done"
        self.run("rm -f /tmp/rounds*", f"for job in 0 1 2 3; do {wait}; done")

    def verify(self, device: str) -> None:
        """Checks that the device has what `checking` wrote last."""
        read = f"dd if={device} bs=1M count=1 skip=$job iflag=direct status=none"
        self.run(f"for job in 0 1 2 3; do {read} | cmp - /tmp/$job; done")
