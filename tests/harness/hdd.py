"""An emulated hard disk that is a real block device: `zcache-hdd` behind a loop device. It needs root."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from .app import DIE_WITH_PARENT, usable_cores
from .devices import sparse_file
from .paths import built
from .wait import wait_until

SATA_QUEUE_DEPTH = 64


class HardDisk:
    """As a context, `path` is the device. The kernel frees it once this process and its users have gone.

    Its clock runs `speed` times as fast as real time, and it reads ahead in `segments` places.
    """

    def __init__(self, folder: Path, size_bytes: int, speed: int = 1, segments: int = 1) -> None:
        self._model = (speed, segments)
        self._mount = folder / "hdd"
        self._mount.mkdir(parents=True, exist_ok=True)
        self.image = sparse_file(folder / "hdd.img", size_bytes)
        self.path = Path()
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as cleanup:
            # The first core is the target's.
            on_core = ("taskset", "--cpu-list", str(usable_cores(2)[1]))
            server = map(str, (built("zcache-hdd"), self.image, self._mount, *self._model))
            self._server = cleanup.enter_context(
                subprocess.Popen(
                    [*DIE_WITH_PARENT, *on_core, *server], stdin=subprocess.PIPE, stdout=subprocess.PIPE
                )
            )
            cleanup.callback(self._server.kill)
            wait_until(lambda: self._server.poll() is not None or self._mount.is_mount(), "the emulated disk")
            try:
                attach = ["losetup", "--find", "--show", "--direct-io=on", str(self._mount / "disk")]
                self.path = Path(subprocess.check_output(attach, text=True).strip())
                cleanup.callback(os.close, os.open(self.path, os.O_RDONLY))
                subprocess.run(["losetup", "--detach", self.path], check=True)
            finally:
                subprocess.run(["umount", "--lazy", self._mount], check=True)
            self._limit_queue(cleanup)
            self._cleanup = cleanup.pop_all()
        return self

    def _limit_queue(self, cleanup: contextlib.ExitStack) -> None:
        depth = Path("/sys/block") / self.path.name / "queue/nr_requests"
        cleanup.callback(depth.write_text, depth.read_text())
        depth.write_text(str(SATA_QUEUE_DEPTH))

    def busy_s(self) -> float:
        """How long the disk has worked, by its own clock."""
        assert self._server.stdin and self._server.stdout
        self._server.stdin.write(b"\n")
        self._server.stdin.flush()
        return float(self._server.stdout.readline())

    @contextlib.contextmanager
    def hung(self) -> Iterator[None]:
        """Meanwhile the disk answers nothing."""
        self._server.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._server.send_signal(signal.SIGCONT)

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
        self.image.unlink()
