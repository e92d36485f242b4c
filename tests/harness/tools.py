"""SPDK's own tools: rpc.py, bdevperf, bdevio and spdk_nvme_perf."""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .app import DIE_WITH_PARENT, App, Argument, core_mask, spdk_flags, usable_cores
from .paths import PLUGIN_FOLDER, built, spdk_program
from .rpc import Rpc
from .target import Export
from .units import BLOCK
from .wait import PATIENCE_S

LONGEST_RUN_S = 3600


def rpc_py(app: App, *arguments: Argument, stdin: str = "") -> subprocess.CompletedProcess[str]:
    """Runs SPDK's rpc.py with the zcache plugin. Its errors are in `stdout` too."""
    script = [sys.executable, spdk_program("rpc.py"), "-s", app.socket, "--plugin", "zcache_rpc"]
    return subprocess.run(
        [*map(str, script), *arguments],
        env=os.environ | {"PYTHONPATH": str(PLUGIN_FOLDER)},
        input=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=PATIENCE_S,
        check=False,
    )


@dataclass(frozen=True)
class Job:
    """A workload on one core. bdevperf counts `offset_blocks` and `blocks` in the bdev's blocks."""

    bdev: str
    pattern: str
    core: int
    io_bytes: int = BLOCK
    depth: int = 64
    read_percent: int = 50
    offset_blocks: int = 0
    blocks: int = 0
    """0 is the whole bdev."""

    def section(self, number: int) -> str:
        """The job, as bdevperf's job file spells it."""
        return (
            f"[job{number}]\nfilename={self.bdev}\nrw={self.pattern}\nbs={self.io_bytes}\n"
            f"iodepth={self.depth}\nrwmixread={self.read_percent}\noffset={self.offset_blocks}\n"
            f"length={self.blocks}\ncpumask={core_mask([self.core])}\n"
        )


class Bdevperf(App):
    """A bdevperf that waits for its bdevs to be made, and then runs its jobs any number of times."""

    def __init__(
        self,
        folder: Path,
        jobs: Sequence[Job],
        program: Path | None = None,
        memory_mib: int = 1024,
        flags: Sequence[Argument] = (),
    ) -> None:
        super().__init__(folder, "bdevperf")
        job_file = folder / "bdevperf.jobs"
        job_file.write_text("".join(job.section(number) for number, job in enumerate(jobs)))
        self._command = [
            *(program or built("zcache-bdevperf"), "--rpc-socket", self.socket),
            *("--cpumask", core_mask(sorted({job.core for job in jobs})), *spdk_flags(memory_mib)),
            *("-z", "-t", "1", "-j", job_file, *flags),
        ]

    def command(self) -> Sequence[Argument]:
        return self._command

    def attach(self, export: Export, name: str = "remote") -> str:
        """Connects SPDK's NVMe/TCP initiator, and returns its bdev: `name` with "n1" added."""
        address = export.address()
        (bdev,) = self.rpc("bdev_nvme_attach_controller", name=name, subnqn=export.nqn, **address)
        return str(bdev)

    def run(self, seconds: int) -> list[Any]:
        """Runs the jobs, and returns the result of each. Fails if any I/O did."""
        reply = Rpc(self.socket, seconds + PATIENCE_S)("perform_tests", time_in_sec=seconds)
        results: list[Any] = reply["results"]
        if any(job["status"] != "finished" or job["io_failed"] for job in results):
            raise RuntimeError(f"bdevperf failed: {results}")
        return results

    @contextmanager
    def running_jobs(self) -> Iterator[None]:
        """Starts the jobs without waiting for them. They run until the process ends, or for an hour."""
        call = {
            "jsonrpc": "2.0",
            "id": 1,
            "method": "perform_tests",
            "params": {"time_in_sec": LONGEST_RUN_S},
        }
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(self.socket))
            connection.sendall(json.dumps(call).encode())
            yield


class Bdevio(App):
    """SPDK's bdevio suite, which waits for `perform_tests`. Its three reactors share two cores."""

    def command(self) -> Sequence[Argument]:
        cores = ",".join(map(str, usable_cores(2)))
        return [
            *(built("zcache-bdevio"), "--rpc-socket", self.socket, "-w"),
            *("--lcores", f"(0-2)@({cores})", *spdk_flags(1024)),
        ]


@dataclass(frozen=True)
class PerfResult:
    """The totals of one run of spdk_nvme_perf."""

    iops: float


def _nvme_perf_command(export: Export, job: Job, seconds: int) -> list[str]:
    transport = " ".join(f"{key}:{value}" for key, value in export.address().items())
    return [
        *(*DIE_WITH_PARENT, str(spdk_program("spdk_nvme_perf")), "--no-huge", "-s", "512"),
        *("-c", core_mask([job.core]), "-r", f"{transport} subnqn:{export.nqn}"),
        *("-q", str(job.depth), "-o", str(job.io_bytes), "-w", job.pattern, "-t", str(seconds)),
        *(("-M", str(job.read_percent)) if job.pattern.endswith("rw") else ()),
    ]


@contextmanager
def running_nvme_perf(export: Export, job: Job) -> Iterator[subprocess.Popen[bytes]]:
    """Runs `job` over the whole namespace of `export`, until the context ends or for an hour."""
    with tempfile.TemporaryDirectory() as folder:
        command, env = (
            _nvme_perf_command(export, job, LONGEST_RUN_S),
            os.environ | {"RUNTIME_DIRECTORY": folder},
        )
        with subprocess.Popen(
            command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as process:
            try:
                yield process
            finally:
                process.kill()


def nvme_perf(export: Export, job: Job, seconds: int) -> PerfResult:
    """Runs `job` over the whole namespace of `export`."""
    with tempfile.TemporaryDirectory() as folder:
        ran = subprocess.run(
            _nvme_perf_command(export, job, seconds),
            env=os.environ | {"RUNTIME_DIRECTORY": folder},
            capture_output=True,
            text=True,
            timeout=seconds + PATIENCE_S,
            check=False,
        )
    total = re.search(r"^Total\s*:\s*(\S+)\s+\S+\s+(\S+)", ran.stdout, re.MULTILINE)
    if ran.returncode != 0 or not total:
        raise RuntimeError(f"spdk_nvme_perf failed:\n{ran.stdout}{ran.stderr}")
    return PerfResult(float(total[1]))
