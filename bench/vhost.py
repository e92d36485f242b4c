#!/usr/bin/env python3
"""Compares vhost-user-blk with NVMe/TCP on loopback, through SPDK's initiator for each.

The target has one core, and the initiator another. Both exports serve 4 KiB random reads that all hit.
SPDK's virtio initiator can share only hugepages, so this needs root.
Both initiators use them, and the target does not.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness.app import Argument, usable_cores
from harness.served import NQN, Served
from harness.target import free_port
from harness.tools import Bdevperf, Job
from harness.units import BLOCK, MIB
from speed.measure import Settings
from speed.subjects import MEMORY_MIB, VOLUME, Subject
from speed.traffic import Audit, Claim
from speed.turns import Entrant, Processes, in_short_turns, wait_for_io

DISK_MIB = 256
HOST_MIB = 512
PAGES = Path("/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages")


class Initiator(Bdevperf):
    """A bdevperf whose memory is one file of hugepages, on a mount that only it sees."""

    def command(self) -> Sequence[Argument]:
        (self.folder / "huge").mkdir()
        mounting = 'mount -t hugetlbfs -o pagesize=2M none huge && exec "$@"'
        own = [word for word in super().command() if word != "--no-huge"]
        flags = ["--huge-dir", str(self.folder / "huge"), "--single-file-segments", "--iova-mode", "va"]
        return ["unshare", "--mount", "sh", "-c", mounting, "sh", *own, *flags]


@contextmanager
def hugepages(mib: int) -> Iterator[None]:
    """Meanwhile the machine has so many more."""
    before = int(PAGES.read_text())
    try:
        PAGES.write_text(str(before + mib // 2))
        yield
    finally:
        PAGES.write_text(str(before))


def entrant(export: str, depth: int, folder: Path) -> Entrant:
    """A target with one export, and its initiator."""
    volume = {"name": VOLUME, "disk": {"malloc": DISK_MIB * MIB}, "sequential_cutoff_kib": 0}
    exports: dict[str, dict[str, Any]] = {
        "vhost": {"vhost": [{"volume": VOLUME, "socket": "vm.sock"}]},
        "tcp": {"subsystems": [{"nqn": NQN, "volumes": [VOLUME], "listeners": [free_port()]}]},
    }
    cache = {"name": "flash", "flash": {"malloc": 2 * DISK_MIB * MIB}, "volumes": [volume]}
    target = Served(
        folder / export, {"caches": [cache], "polling": "always", "hugepages": False} | exports[export]
    )
    target.memory_mib = MEMORY_MIB
    job = Job("remoten1", "randread", usable_cores(2)[1], BLOCK, depth)

    def prepare() -> Audit:
        target.ask("warm", VOLUME)
        return Audit(target, Claim.HITS)

    @contextmanager
    def load() -> Iterator[Processes]:
        with Initiator(folder / f"{export}-host", [job], memory_mib=HOST_MIB) as host:
            if export == "tcp":
                host.attach(target.subsystem())
            else:
                socket = {"trtype": "user", "traddr": str(target.folder / "vm.sock"), "dev_type": "blk"}
                host.rpc("bdev_virtio_attach_controller", name=job.bdev, vq_count=1, vq_size=512, **socket)
            with host.running_jobs():
                wait_for_io(target)
                yield [host.process]

    return Entrant(export, target, prepare, load)


def main() -> None:
    """Prints a table."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| 4 KiB hits | vhost-user-blk | NVMe/TCP | Ratio |\n|---|--:|--:|--:|")
    for depth in (1, 64):
        with tempfile.TemporaryDirectory(prefix="zcache-bench-") as name, hugepages(4 * HOST_MIB):
            settings = Settings(Path(name), [Subject.ZCACHE], seconds=1, rounds=7)
            result = in_short_turns((entrant(it, depth, Path(name)) for it in ("vhost", "tcp")), settings)
        rates = [f"{statistics.median(it.iops for it in series.samples):,.0f}" for series in result.values()]
        problems = [f"; INVALID, {problem}" for series in result.values() for problem in series.problems]
        ratio = statistics.median(result["vhost"].ratios(result["tcp"]))
        print(f"| Depth {depth} | {' | '.join(rates)} | {ratio:.1f}{''.join(problems)} |", flush=True)


if __name__ == "__main__":
    main()
