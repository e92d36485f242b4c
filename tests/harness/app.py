"""An SPDK process with an RPC socket, a log and a folder of its own.

A process never outlives the thread that started it, even if that is killed.
"""

import os
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from .rpc import Rpc, RpcError
from .wait import PATIENCE_S, wait_until

Argument = str | Path
DIE_WITH_PARENT = ("setpriv", "--pdeathsig", "KILL")


def usable_cores(count: int) -> list[int]:
    """The first `count` cores that this process may run on."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < count:
        raise RuntimeError(f"this needs {count} cores, but only {len(cores)} can be used")
    return cores[:count]


def core_mask(cores: Sequence[int]) -> str:
    """The cores as SPDK's hexadecimal mask."""
    return hex(sum(1 << core for core in cores))


def spdk_flags(memory_mib: int) -> list[str]:
    """Lets a stock SPDK program run beside others, without hugepages, and leave nothing behind."""
    return [
        *("--no-huge", "--no-pci", "--disable-cpumask-locks"),
        *("--mem-size", str(memory_mib), "--num-trace-entries", "0"),
    ]


class App:
    """A process that can be started again after it ended. As a context, it runs and is killed."""

    def __init__(self, folder: Path, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.socket = folder / f"{name}.sock"
        self.log_path = folder / f"{name}.log"
        self.rpc = Rpc(self.socket)
        self.environment = {"STATE_DIRECTORY": str(folder), "RUNTIME_DIRECTORY": str(folder)}
        self.start_patience_s = PATIENCE_S
        self._process: subprocess.Popen[bytes] | None = None

    def command(self) -> Sequence[Argument]:
        """The command line, which must make the process listen on `self.socket`."""
        raise NotImplementedError

    def start(self) -> Self:
        """Starts the process, and returns once it answers RPCs."""
        assert not self.running, "it is running already"
        with self.log_path.open("ab") as log:
            self._process = subprocess.Popen(
                [*DIE_WITH_PARENT, *self.command()],
                cwd=self.folder,
                env=os.environ | self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            wait_until(self._answers, f"an answer on {self.socket}", self.start_patience_s)
        except BaseException:
            self.kill()
            raise
        return self

    def _answers(self) -> bool:
        if not self.running:
            raise RuntimeError(f"it ended with status {self.process.returncode}:\n{self.log()}")
        try:
            self.rpc("framework_wait_init")
        except (OSError, RpcError):
            return False
        return True

    @property
    def process(self) -> subprocess.Popen[bytes]:
        """The process of the last start."""
        assert self._process, "it was never started"
        return self._process

    @property
    def running(self) -> bool:
        """Whether the process is alive."""
        return self._process is not None and self._process.poll() is None

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        """Asks the process to stop, and fails unless it ends with status 0."""
        self.process.send_signal(how)
        status = self.process.wait(PATIENCE_S)
        if status != 0:
            raise RuntimeError(f"it ended with status {status}:\n{self.log()[-4000:]}")

    def kill(self) -> None:
        """Ends the process with SIGKILL, if it runs."""
        if self._process:
            self._process.kill()
            self._process.wait()

    def log(self) -> str:
        """All that it printed, in every run."""
        return self.log_path.read_text(errors="replace")

    def bdevs(self) -> dict[str, Any]:
        """What `bdev_get_bdevs` says, by name."""
        return {bdev["name"]: bdev for bdev in self.rpc("bdev_get_bdevs")}

    def iostat(self, bdev: str) -> Any:
        """What `bdev_get_iostat` says of one bdev."""
        return next(each for each in self.rpc("bdev_get_iostat")["bdevs"] if each["name"] == bdev)

    def stats(self, volume: str) -> Any:
        """What `bdev_zcache_get_stats` says of one volume."""
        return self.rpc("bdev_zcache_get_stats", name=volume)

    def faults(self) -> set[tuple[str, str | None]]:
        """The kind and the volume of each fault that `bdev_zcache_get_faults` lists."""
        return {(fault["kind"], fault["volume"]) for fault in self.rpc("bdev_zcache_get_faults")}

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.kill()
