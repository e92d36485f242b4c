"""Random I/O from bdevperf, in the process that holds the bdevs."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from harness.app import usable_cores
from harness.paths import spdk_program
from harness.tools import Bdevperf, Job
from harness.units import BLOCK, MIB

from .measure import Result, Sample, Settings, warm_up
from .subjects import FLASH_BYTES, MEMORY_MIB, VOLUME, Stack, Subject
from .traffic import Audit, Claim
from .turns import Entrant, Processes, in_short_turns, wait_for_io

ONE_CORE_TWINS = {subject: f"{subject}-1-core" for subject in (Subject.BARE, Subject.ZCACHE)}


def run_jobs(app: Bdevperf, seconds: int) -> Sample:
    """Runs all jobs, and sums those on VOLUME."""
    return Sample(sum(job["iops"] for job in app.run(seconds) if job["job"] == VOLUME))


@contextmanager
def endless_jobs(app: Bdevperf) -> Iterator[Processes]:
    """Runs all jobs until the process is killed."""
    with app.running_jobs():
        wait_for_io(app)
        yield []


@dataclass(frozen=True)
class Local:
    """One job on each core, over the whole volume if `shared`, or else over a part of its own."""

    title: str
    stack: Stack
    pattern: str
    claim: Claim
    cores: int = 1
    shared: bool = False
    io_bytes: int = BLOCK
    depth: int = 64

    def measure(self, settings: Settings) -> Result:
        """Runs the case. On several cores, twins on one core take their turns in the same rounds."""
        subjects = settings.subjects_for(self.claim is Claim.HITS and not self.shared)
        entrants = [self.entrant(subject, subject, settings) for subject in subjects]
        if self.cores > 1:
            alone = replace(self, cores=1)
            twins = [subject for subject in settings.subjects if subject in ONE_CORE_TWINS]
            entrants += [alone.entrant(ONE_CORE_TWINS[twin], twin, settings) for twin in twins]
        return in_short_turns(entrants, settings)

    def entrant(self, name: str, subject: Subject, settings: Settings) -> Entrant:
        """One subject's process for this case."""
        size_bytes = self.stack.disk_bytes
        if subject is Subject.BARE:
            size_bytes = min(size_bytes, FLASH_BYTES)
        blocks = size_bytes // BLOCK // (1 if self.shared else self.cores)
        jobs = [
            Job(
                VOLUME,
                self.pattern,
                core,
                self.io_bytes,
                self.depth,
                offset_blocks=0 if self.shared else part * blocks,
                blocks=blocks,
            )
            for part, core in enumerate(usable_cores(self.cores))
        ]
        program = None if subject.is_zcache else spdk_program("bdevperf")
        app = Bdevperf(
            settings.folder / name, jobs, program, MEMORY_MIB + self.stack.has_mirror * FLASH_BYTES // MIB
        )

        def prepare() -> Audit:
            self.stack.build(app, subject)
            audit = Audit(app, self.claim, subject.is_zcache)
            # By then the flash has been written over several times, and every page is mapped.
            warm_up(audit.checked(functools.partial(run_jobs, app)), 3 * FLASH_BYTES / self.io_bytes)
            return audit

        return Entrant(name, app, prepare, functools.partial(endless_jobs, app))
