"""I/O over NVMe/TCP on loopback: the target on one core, and spdk_nvme_perf on another."""

from collections.abc import Callable
from dataclasses import dataclass

from harness.app import usable_cores
from harness.target import StockTarget, Target
from harness.tools import Job, nvme_perf
from harness.units import BLOCK, KIB, MIB

from .measure import Contender, Result, Sample, Settings, in_turn, warm_up
from .subjects import MEMORY_MIB, VOLUME, Stack, Subject
from .traffic import Claim, checked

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
        return in_turn((self._contender(subject, settings) for subject in settings.subjects), settings)

    def _contender(self, subject: Subject, settings: Settings) -> Contender:
        kind = Target if subject.is_zcache else StockTarget
        target = kind(settings.folder / subject, cores=1, memory_mib=MEMORY_MIB)
        core = usable_cores(2)[1]

        def prepare() -> Callable[[int], Sample]:
            STACK.build(target, subject)
            export = target.export(VOLUME)

            def runner(io_bytes: int, depth: int, read_percent: int) -> Callable[[int], Sample]:
                def run(seconds: int) -> Sample:
                    job = Job(VOLUME, "randrw", core, io_bytes, depth, read_percent)
                    totals = nvme_perf(export, job, seconds)
                    return Sample(totals.iops, {"mean_latency_us": totals.mean_latency_us})

                return checked(target, Claim.HITS if read_percent == 100 else Claim.STORES, run)

            # Eight passes of random reads leave 0.03% of the set unread.
            warm_up(runner(_WARM_UP_IO_BYTES, 16, 100), 8 * STACK.disk_bytes / _WARM_UP_IO_BYTES)
            return runner(self.io_bytes, self.depth, self.read_percent)

        return Contender(subject, target, prepare)
