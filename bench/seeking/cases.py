"""The loads. Each returns its figures for one subject."""

import itertools
import math
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from harness.host import Host
from harness.nvme_tcp import Command
from harness.units import BLOCK, GIB, KIB, MIB

from .actors import Actor, endless, run
from .bench import DISK_BYTES, FLASH_BYTES, IN_GUEST, Bench, Setting, Subject
from .kernel import SECTOR_BYTES

Figures = dict[str, float]
CACHE_BLOCKS = FLASH_BYTES // BLOCK
DATA = random.Random(0).randbytes(MIB)
SECONDS = 5
_random = random.Random(1)


@dataclass(frozen=True)
class Case:
    """A load, the caches and the disk under it, and the subjects that it is run on."""

    title: str
    setting: Setting
    subjects: Sequence[Subject]
    measure: Callable[[Bench], Figures]


def anywhere(span_bytes: int = DISK_BYTES - GIB) -> int:
    """The offset of a random block, beyond the first GiB."""
    return GIB + _random.randrange(span_bytes // BLOCK) * BLOCK


def writer(host: Host, offset: Callable[[], int] = anywhere, size: int = BLOCK, depth: int = 32) -> Actor:
    data = DATA[:size]
    return endless(lambda: host.writing(offset(), data), depth)


def misser(host: Host, depth: int) -> Actor:
    return endless(lambda: host.reading(anywhere(), BLOCK), depth)


def flushed(host: Host, writes: Iterator[Command]) -> Actor:
    return Actor(command for write in writes for command in (write, host.flushing()))


def stalls(bench: Bench, other: Callable[[Host], Actor]) -> Figures:
    host = bench.host
    for _ in range(2):
        host.read(0, MIB)
    reader = endless(lambda: host.reading(_random.randrange(MIB // BLOCK) * BLOCK, BLOCK))
    run(host, 1, reader)
    run(host, SECONDS, reader, other(host))
    return {"% of the time stalled": reader.stalled_percent}


def rewrites(bench: Bench, share: float, skew: float) -> Figures:
    """The set is scattered over 64 GiB. A higher `skew` favours its first blocks more."""
    blocks = [anywhere(64 * GIB) for _ in range(int(share * CACHE_BLOCKS))]
    actor = writer(bench.host, lambda: blocks[int(len(blocks) * _random.random() ** skew)])
    run(bench.host, SECONDS, actor)
    before = bench.flash_write_bytes()
    run(bench.host, SECONDS, actor)
    wear = (bench.flash_write_bytes() - before) / (len(actor.latencies_s) * BLOCK)
    return {"writes/s": actor.rate, "flash bytes per host byte": wear}


def log(bench: Bench) -> Figures:
    host = bench.host
    actor = flushed(host, (host.writing(offset, DATA[:BLOCK]) for offset in itertools.count(0, BLOCK)))
    run(host, 1, Actor(itertools.islice(actor.commands, 8 * MIB // BLOCK)))
    run(host, SECONDS, actor)
    return {"flushed writes/s": actor.rate / 2}


def cold_writes(bench: Bench) -> Figures:
    """Each kind writes too little to fill the cache."""
    kinds = {
        "aligned 4 KiB/s": (0, BLOCK),
        "512 B/s": (0, 512),
        "4 KiB at sector 63/s": (63 * SECTOR_BYTES, BLOCK),
    }
    figures = {}
    for name, (shift, size) in kinds.items():
        actor = Actor((bench.host.writing(anywhere() + shift, DATA[:size]) for _ in range(8000)), 32)
        run(bench.host, SECONDS, actor)
        figures[name] = actor.rate
    return figures


def flood(bench: Bench) -> Figures:
    host = bench.host
    actor, reader = writer(host, partial(anywhere, 2 * GIB)), misser(host, 1)
    run(host, 2, reader)
    figures = {"idle miss, 99% ms": reader.percentile_ms(99)}
    run(host, SECONDS, actor)
    before = bench.flash_write_bytes()
    run(host, 3 * SECONDS, actor)
    wear = (bench.flash_write_bytes() - before) / (len(actor.latencies_s) * BLOCK)
    figures |= {"writes/s": actor.rate, "flash bytes per host byte": wear}
    run(host, 2 * SECONDS, actor, reader)
    return figures | {"writes/s beside a reader": actor.rate, "its misses, 99% ms": reader.percentile_ms(99)}


def write_through(bench: Bench) -> Figures:
    offsets = itertools.count(0, 128 * KIB)
    scattered, sequential = writer(bench.host), writer(bench.host, lambda: next(offsets), 128 * KIB, 8)
    for actor in (scattered, sequential):
        run(bench.host, 1, actor)
        run(bench.host, 2 * SECONDS, actor)
        bench.host.flush()
    return {"random writes/s": scattered.rate, "sequential MB/s": sequential.rate * 128 * KIB / 1e6}


def zeroes(bench: Bench) -> Figures:
    host, offsets = bench.host, itertools.count(0, 32 * MIB)
    actor, zeroer = writer(host), endless(lambda: host.zeroing(next(offsets) % GIB, 32 * MIB))
    run(host, 1, actor)
    run(host, SECONDS, actor)
    figures = {"writes/s": actor.rate}
    run(host, SECONDS, actor, zeroer)
    return figures | {"beside write-zeroes": actor.rate, "zeroes MB/s": zeroer.rate * 32 * MIB / 1e6}


def read_anywhere(bench: Bench) -> Figures:
    before_s = bench.disk.busy_s()
    actor = Actor(itertools.islice(misser(bench.host, 1).commands, 20_000))
    run(bench.host, math.inf, actor)
    return {"seconds of the disk": bench.disk.busy_s() - before_s}


THROUGH, BACK = Setting("write-through"), Setting("write-back")
_CACHES = (Subject.OCF, Subject.ZCACHE)
ALL = (Subject.BARE, Subject.OCF, *IN_GUEST, Subject.ZCACHE)
"""For the cases in which the disk is the limit. In the others, the guest's emulated processor would be."""
_WITH_FILE = (*_CACHES, Subject.ON_FILE)
_REWRITTEN = (*_CACHES, Subject.ON_NULL, Subject.UNCOMPACTED, Subject.MIRRORED)


def _flusher(host: Host) -> Actor:
    return flushed(host, writer(host).commands)


CASES = {
    "stall-writes": Case("Hits beside random writes", THROUGH, _WITH_FILE, partial(stalls, other=writer)),
    "stall-flushes": Case("Hits beside flushed writes", THROUGH, _WITH_FILE, partial(stalls, other=_flusher)),
    "stall-misses": Case(
        "Hits beside 300 misses",
        THROUGH,
        _WITH_FILE,
        partial(stalls, other=partial(misser, depth=300)),
    ),
    "write-through": Case("Writes to the disk", THROUGH, ALL, write_through),
    "skewed": Case(
        "Skewed rewrites of 30% of the cache",
        BACK,
        (*_REWRITTEN, Subject.ON_FILE),
        partial(rewrites, share=0.3, skew=3),
    ),
    "uniform": Case("Uniform rewrites of 60%", BACK, _REWRITTEN, partial(rewrites, share=0.6, skew=1)),
    "log": Case(
        "Sequential 4 KiB writes, each flushed", BACK, (*_CACHES, Subject.ON_NULL, Subject.MIRRORED), log
    ),
    "cold": Case("Writes to blocks that are not cached", BACK, _CACHES, cold_writes),
    "flood": Case("Random writes over 2 GiB, with a full cache", BACK, ALL, flood),
    "random-reads": Case(
        "20,000 uniform random reads",
        Setting("write-through", disk_speed=10),
        (Subject.NOT_AROUND, Subject.ZCACHE),
        read_anywhere,
    ),
    "zeroes": Case("Random writes beside write-zeroes", THROUGH, (Subject.ZCACHE,), zeroes),
}
