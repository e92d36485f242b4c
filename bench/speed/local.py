"""4 KiB random I/O at depth 64 from bdevperf, in the process that holds the bdevs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from harness.app import usable_cores
from harness.paths import spdk_program
from harness.tools import Bdevperf, Job
from harness.units import BLOCK

from .measure import Contender, Result, Sample, Settings, in_turn, warm_up
from .subjects import FLASH_BYTES, MEMORY_MIB, VOLUME, Stack, Subject
from .traffic import Claim, checked, counting_drops


def run_jobs(app: Bdevperf, seconds: int) -> Sample:
    """Runs all jobs, and sums those on VOLUME."""
    return Sample(sum(job["iops"] for job in app.run(seconds) if job["job"] == VOLUME))


@dataclass(frozen=True)
class Local:
    """One job on each core, over the whole volume if `shared`, or else over a part of its own."""

    title: str
    stack: Stack
    pattern: str
    claim: Claim
    cores: int = 1
    shared: bool = False

    def measure(self, settings: Settings) -> Result:
        """Runs the case."""
        return in_turn((self._contender(subject, settings) for subject in settings.subjects), settings)

    def _contender(self, subject: Subject, settings: Settings) -> Contender:
        size_bytes = self.stack.disk_bytes
        if subject is Subject.BARE:
            size_bytes = min(size_bytes, FLASH_BYTES)
        blocks = size_bytes // BLOCK // (1 if self.shared else self.cores)
        jobs = [
            Job(VOLUME, self.pattern, core, offset_blocks=0 if self.shared else part * blocks, blocks=blocks)
            for part, core in enumerate(usable_cores(self.cores))
        ]
        program = None if subject.is_zcache else spdk_program("bdevperf")
        app = Bdevperf(settings.folder / subject, jobs, program, MEMORY_MIB)

        def prepare() -> Callable[[int], Sample]:
            self.stack.build(app, subject)
            run = checked(app, self.claim, functools.partial(run_jobs, app))
            if subject.is_zcache and self.claim is Claim.MISSES:
                run = counting_drops(app, run)
            # By then the flash has been written over several times, and every page is mapped.
            warm_up(run, 3 * FLASH_BYTES / BLOCK)
            return run

        return Contender(subject, app, prepare)
