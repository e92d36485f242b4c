"""The cases that replay traces."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

from harness.host import Host
from harness.nvme_tcp import Command
from harness.units import MIB

from .actors import Actor, run
from .bench import Bench, Setting, Subject
from .cases import ALL, BACK, Case, Figures

Trace = Callable[[Host], Iterator[Command]]
READ_TRACES = ("P2", "P6", "cloudphysics", "ms-dtrs", "websearch")
_READS = Setting("write-through", flash_bytes=128 * MIB, disk_speed=10)


def rate(bench: Bench, trace: Trace, count: int | None) -> Figures:
    actor = Actor(itertools.islice(trace(bench.host), count), 8)
    run(bench.host, math.inf, actor)
    return {"requests/s": actor.rate}


def disk_time(bench: Bench, trace: Trace) -> Figures:
    reads = (command for command in trace(bench.host) if command.read_bytes)
    before_s, before_bytes = bench.disk.busy_s(), bench.flash_write_bytes()
    run(bench.host, math.inf, Actor(itertools.islice(reads, 60_000)))
    return {
        "seconds of the disk": bench.disk.busy_s() - before_s,
        "MiB to the flash": (bench.flash_write_bytes() - before_bytes) / MIB,
    }


def trace_cases(named: Callable[[str], Trace]) -> dict[str, Case]:
    """`named` gives the trace of a name."""
    subjects = (*ALL, Subject.NOT_AROUND)
    cases = {
        f"reads-{name}": Case(
            f"The first 60,000 reads of {name}", _READS, subjects, partial(disk_time, trace=named(name))
        )
        for name in READ_TRACES
    }
    for name, title, count in [
        ("trace-start", "The first 8,000 requests", 8000),
        ("trace-20000", "The first 20,000 requests", 20_000),
        ("trace", "All", None),
    ]:
        measure = partial(rate, trace=named("cloudphysics"), count=count)
        cases[name] = Case(f"{title} of CloudPhysics", BACK, ALL, measure)
    return cases
