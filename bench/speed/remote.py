"""I/O over NVMe/TCP on loopback: the target on one core, and spdk_nvme_perf on another."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from harness.app import usable_cores
from harness.target import Export, StockTarget, Target
from harness.tools import Job, nvme_perf, running_nvme_perf
from harness.units import BLOCK, KIB, MIB

from .measure import Result, Sample, Settings, warm_up
from .subjects import MEMORY_MIB, VOLUME, Stack, Subject
from .traffic import Audit, Claim
from .turns import Entrant, Processes, in_short_turns, wait_for_io

STACK = Stack(512 * MIB, "write-back")
_WARM_UP_IO_BYTES = 128 * KIB


@dataclass(frozen=True)
class Remote:
    """Random I/O over a working set that is all cached."""

    title: str
    io_bytes: int = BLOCK
    depth: int = 64
    read_percent: int = 100

    def measure(self, settings: Settings) -> Result:
        """Runs the case."""
        subjects = settings.subjects_for(self.read_percent == 100)
        return in_short_turns((self._entrant(subject, settings) for subject in subjects), settings)

    def _entrant(self, subject: Subject, settings: Settings) -> Entrant:
        kind = Target if subject.is_zcache else StockTarget
        target = kind(settings.folder / subject, cores=1, memory_mib=MEMORY_MIB)
        core = usable_cores(2)[1]
        exports: list[Export] = []

        def read_for(seconds: int) -> Sample:
            job = Job(VOLUME, "randread", core, _WARM_UP_IO_BYTES, 16)
            return Sample(nvme_perf(exports[0], job, seconds).iops)

        def prepare() -> Audit:
            STACK.build(target, subject)
            exports.append(target.export(VOLUME))
            # Eight passes of random reads leave 0.03% of the set unread.
            warm_up(Audit(target, Claim.HITS).checked(read_for), 8 * STACK.disk_bytes / _WARM_UP_IO_BYTES)
            return Audit(target, Claim.HITS if self.read_percent == 100 else Claim.STORES)

        @contextmanager
        def load() -> Iterator[Processes]:
            job = Job(VOLUME, "randrw", core, self.io_bytes, self.depth, self.read_percent)
            with running_nvme_perf(exports[0], job) as host:
                wait_for_io(target)
                yield [host]

        return Entrant(subject, target, prepare, load)
