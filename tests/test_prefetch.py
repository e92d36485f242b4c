"""Prefetch in the running target, judged by counts of blocks."""

import random
import time

import pytest

from harness.checker import Mix
from harness.rig import VOLUME, Layout
from harness.rpc import RpcError
from harness.units import BLOCK, KIB, MIB

ZONES = 32
LAYOUT = Layout(flash_bytes=8 * MIB, zone_bytes=8 * MIB // ZONES, disk_bytes=256 * MIB, disk_latency_us=200)
READ_BYTES = 32 * KIB
CHAIN_READS = 16


def read_slowly(rig, checker, offsets, size=READ_BYTES):
    """Reads with a pause in between, and returns the share of hits."""
    before = rig.stats()
    for offset in offsets:
        checker.read(offset, size)
        checker.host.drain()
        # The answer shows that the target has polled, and so has begun to prefetch.
        # The next read then waits for that.
        checker.host.identify()
    hits, blocks = (rig.stats()[key] - before[key] for key in ("read_hit_blocks", "read_blocks"))
    return hits / blocks


def test_patterns_learn_chains_of_four_times_the_cache(make_rig):
    rig = make_rig(LAYOUT, cores=1)
    checker, rng = rig.connect(), random.Random(1)
    offsets = rng.sample(range(0, LAYOUT.disk_bytes, READ_BYTES), 4 * LAYOUT.flash_bytes // READ_BYTES)
    chains = [offsets[at : at + CHAIN_READS] for at in range(0, len(offsets), CHAIN_READS)]
    for offset in offsets:
        checker.write(offset, READ_BYTES)
    checker.host.drain()

    def one_pass():
        rng.shuffle(chains)
        return read_slowly(rig, checker, [offset for chain in chains for offset in chain])

    without = one_pass()
    rig.set_options(prefetch="patterns")
    # A chain is prefetched from its third pass on.
    passes = [one_pass() for _ in range(4)]
    assert passes[3] >= without + 0.2, (without, passes)
    stats = rig.stats()
    assert stats["prefetch_used_blocks"] > stats["prefetched_blocks"] / 2
    classes = [zone["class"] for zone in rig.rpc("bdev_zcache_get_zones", name=VOLUME)]
    assert 1 <= classes.count("prefetched") <= ZONES // 8 + 1


@pytest.mark.parametrize("kind", ["sequential", "patterns", "top-n"])
def test_random_reads_cost_no_traffic(make_rig, kind):
    rig = make_rig(LAYOUT, cores=1, prefetch=kind)
    rng = random.Random(2)
    read_slowly(rig, rig.connect(), [rng.randrange(0, 32 * MIB, BLOCK) for _ in range(2000)], BLOCK)
    stats = rig.stats()
    assert stats["backing_read_bytes"] < 1.02 * BLOCK * (stats["read_blocks"] - stats["read_hit_blocks"])


@pytest.mark.parametrize("mode", ["write-around", "write-back"])
def test_a_stream_is_read_ahead_and_sees_the_writes_before_it(make_rig, mode):
    rig = make_rig(LAYOUT, prefetch="sequential", mode=mode)
    checker, rng = rig.connect(), random.Random(3)
    for offset in range(0, 8 * MIB, READ_BYTES):
        checker.write(offset + rng.randrange(READ_BYTES, MIB, BLOCK), BLOCK)
        checker.host.drain()
        checker.read(offset, READ_BYTES)
        checker.host.drain()
        time.sleep(0.001)
    assert rig.stats()["prefetch_used_blocks"] > 0
    checker.run(Mix(), 200)
    checker.verify(0, 9 * MIB)
    rig.delete()


def test_bad_settings_are_refused_with_the_valid_ones(make_rig):
    rig = make_rig(cores=1)
    refusals = {
        "prefetch": ("on", "top-n"),
        "prefetch_levels": (3, "1 to 2"),
        "prefetch_threshold": (0, "1 to 16"),
    }
    for key, (value, valid) in refusals.items():
        with pytest.raises(RpcError, match=f"{key}.*{valid}"):
            rig.set_options(**{key: value})
