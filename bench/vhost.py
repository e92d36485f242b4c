#!/usr/bin/env python3
"""Compares vhost-user-blk with NVMe/TCP on loopback, through SPDK's initiator for each.

The target has one core, and the initiator another. Both exports serve 4 KiB random reads that all hit.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness.app import usable_cores
from harness.served import NQN, Served
from harness.target import free_port
from harness.tools import Bdevperf, Job
from harness.units import BLOCK, MIB
from speed.local import endless_jobs
from speed.measure import Settings
from speed.subjects import MEMORY_MIB, VOLUME, Subject
from speed.traffic import Audit, Claim
from speed.turns import Entrant, Processes, in_short_turns, wait_for_io

DISK_MIB = 256


def entrant(export: str, depth: int, folder: Path) -> Entrant:
    """A target with one export, and its initiator."""
    volume = {"name": VOLUME, "disk": {"malloc": DISK_MIB * MIB}, "sequential_cutoff_kib": 0}
    exports = {
        "vhost": {"vhost": [{"volume": VOLUME, "socket": "vm.sock"}]},
        "tcp": {"subsystems": [{"nqn": NQN, "volumes": [VOLUME], "listeners": [free_port()]}]},
    }
    cache = {"name": "flash", "flash": {"malloc": 2 * DISK_MIB * MIB}, "volumes": [volume]}
    target = Served(folder / export, {"caches": [cache], "polling": "always"} | exports[export])
    target.memory_mib = MEMORY_MIB
    job = Job("remoten1", "randread", usable_cores(2)[1], BLOCK, depth)

    def prepare() -> Audit:
        target.ask("warm", VOLUME)
        return Audit(target, Claim.HITS)

    @contextmanager
    def load() -> Iterator[Processes]:
        with Bdevperf(folder / f"{export}-host", [job]) as host:
            if export == "tcp":
                host.attach(target.subsystem())
            else:
                socket = {"trtype": "user", "traddr": str(target.folder / "vm.sock"), "dev_type": "blk"}
                host.rpc("bdev_virtio_attach_controller", name=job.bdev, vq_count=1, vq_size=512, **socket)
            with endless_jobs(host):
                wait_for_io(target)
                yield [host.process]

    return Entrant(export, target, prepare, load)


def main() -> None:
    """Prints a table."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| 4 KiB hits | vhost-user-blk | NVMe/TCP | Ratio |\n|---|--:|--:|--:|")
    for depth in (1, 64):
        with tempfile.TemporaryDirectory(prefix="zcache-bench-") as name:
            settings = Settings(Path(name), [Subject.ZCACHE], seconds=1, rounds=7)
            result = in_short_turns((entrant(it, depth, Path(name)) for it in ("vhost", "tcp")), settings)
        rates = [f"{statistics.median(it.iops for it in series.samples):,.0f}" for series in result.values()]
        problems = [f"; INVALID, {problem}" for series in result.values() for problem in series.problems]
        ratio = statistics.median(result["vhost"].ratios(result["tcp"]))
        print(f"| Depth {depth} | {' | '.join(rates)} | {ratio:.1f}{''.join(problems)} |", flush=True)


if __name__ == "__main__":
    main()
