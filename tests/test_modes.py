"""Each mode sends I/O where it says, and the options change while I/O runs."""

import pytest

from harness import devices
from harness.checker import Mix
from harness.rig import FAULTY_DISK, VOLUME, Layout
from harness.rpc import RpcError
from harness.units import BLOCK, KIB, MIB
from harness.wait import wait_until

SIZE = 256 * KIB
BLOCKS = SIZE // BLOCK


def hits(rig, checker, offset, size=SIZE):
    """Reads a range, and returns how many of its blocks were hits."""
    before = rig.stats()["read_hit_blocks"]
    checker.verify(offset, size)
    return rig.stats()["read_hit_blocks"] - before


@pytest.mark.parametrize(
    ("mode", "caches_misses", "caches_new_writes", "keeps_rewritten", "needs_disk_to_write"),
    [
        ("write-through", True, True, True, True),
        ("write-back", True, True, True, False),
        ("write-around", True, False, True, True),
        ("write-only", False, True, True, False),
        ("write-invalidate", True, False, False, True),
        ("pass-through", False, False, False, True),
    ],
)
def test_what_each_mode_caches(
    make_rig, mode, caches_misses, caches_new_writes, keeps_rewritten, needs_disk_to_write
):
    rig = make_rig(Layout(faulty=True), cores=1, mode=mode)
    checker = rig.connect(depth=1)
    assert hits(rig, checker, 0) == 0
    assert hits(rig, checker, 0) == BLOCKS * caches_misses
    checker.fill(0, SIZE)
    assert hits(rig, checker, 0) == BLOCKS * keeps_rewritten
    checker.fill(MIB, SIZE)
    assert hits(rig, checker, MIB) == BLOCKS * caches_new_writes

    devices.inject(rig.target, FAULTY_DISK, "write")
    checker.tolerant = True
    checker.fill(2 * MIB, BLOCK)
    assert checker.failed == needs_disk_to_write
    assert (rig.stats()["dirty_blocks"] == 0) == needs_disk_to_write


def test_a_partial_hit_reads_only_the_missing_blocks(make_rig):
    rig = make_rig(cores=1)
    checker = rig.connect(depth=1)
    for block in (1, 2, 5, 15):
        checker.fill(block * BLOCK, BLOCK)
    before = rig.target.iostat(rig.disk)["bytes_read"]
    assert hits(rig, checker, 0, 16 * BLOCK) == 4
    assert rig.target.iostat(rig.disk)["bytes_read"] - before == 12 * BLOCK


def test_a_long_stream_bypasses_the_cache(make_rig):
    rig = make_rig(cores=1, sequential_cutoff_kib=1024)
    checker = rig.connect(depth=1)
    checker.verify(0, 8 * MIB)
    stats = rig.stats()
    assert 0 < stats["cached_blocks"] <= 2 * MIB // BLOCK
    assert stats["bypassed_blocks"] >= 6 * MIB // BLOCK

    rig.set_options(sequential_cutoff_kib=0)
    checker.verify(16 * MIB, 8 * MIB)
    assert rig.stats()["bypassed_blocks"] == stats["bypassed_blocks"]


def test_every_change_of_mode_under_load(make_rig):
    modes = ["write-through", "write-back", "write-around", "write-only", "write-invalidate", "pass-through"]
    rig = make_rig(Layout(disk_block_bytes=512, disk_bytes=48 * MIB))
    checker = rig.connect()
    with checker.load(Mix(unmap=1)) as advance:
        for place, first in enumerate(modes):
            for second in modes[place + 1 :]:
                for mode in (first, second):
                    rig.set_options(mode=mode)
                    advance(150)
    checker.verify()
    rig.delete()
    rig.verify_disk()


def test_dirty_data_drains_across_pass_through_and_back(make_rig):
    rig = make_rig(Layout(disk_latency_us=500), mode="write-back")
    checker = rig.connect()
    checker.fill()
    with checker.load(Mix(read=10)) as advance:
        for mode in ("pass-through", "write-back", "pass-through"):
            rig.set_options(mode=mode)
            advance(1000)
    wait_until(lambda: rig.stats()["dirty_blocks"] == 0, "the dirty data to drain")
    checker.verify()


def test_an_idle_disk_is_cleaned_unasked(make_rig):
    rig = make_rig(Layout(disk="file"), cores=1, mode="write-back", scratch=True)
    rig.connect().fill(0, 2 * MIB)
    wait_until(lambda: rig.stats()["dirty_blocks"] == 0, "the cleaner")
    rig.verify_disk()


def test_a_clean_merges_neighbours_and_keeps_the_blocks_cached(make_rig):
    rig = make_rig(Layout(disk="file", faulty=True), cores=1, mode="write-back", scratch=True)
    checker, blocks = rig.connect(), 512
    devices.inject(rig.target, FAULTY_DISK, "write")
    for block in range(blocks):
        checker.write(block * 37 % blocks * BLOCK, BLOCK)
    checker.host.drain()
    assert rig.stats()["dirty_blocks"] == blocks
    devices.heal(rig.target, FAULTY_DISK)

    stats = rig.clean()
    assert (stats["dirty_blocks"], stats["clean_failed_blocks"]) == (0, 0)
    assert rig.target.iostat("disk-medium")["num_write_ops"] <= blocks // 8
    rig.verify_disk()
    assert hits(rig, checker, 0, blocks * BLOCK) == blocks


def test_a_clean_ends_under_constant_writes(make_rig):
    rig = make_rig(Layout(disk_latency_us=200), mode="write-back", clean_after_s=3600)
    checker = rig.connect()
    with checker.load(Mix(read=10)) as advance:
        advance(1000)
        before = rig.stats()
        stats = rig.clean()
        advance(100)
    assert before["dirty_blocks"] > 0 and stats["cleaned_blocks"] > before["cleaned_blocks"]
    assert stats["writes"] > before["writes"]
    assert stats["clean_failed_blocks"] == 0
    checker.verify()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mode": "write-bak"}, "write-invalidate"),
        ({"mode": "write-back", "sequential_cutoff_kib": -1}, "sequential_cutoff_kib"),
        ({"mode": "write-back", "placement": "lru"}, "placement"),
    ],
)
def test_a_refused_change_of_options_changes_nothing(make_rig, options, cause):
    rig = make_rig(cores=1)
    before = rig.rpc("framework_get_config", name="bdev")
    with pytest.raises(RpcError, match=cause):
        rig.rpc("bdev_zcache_set_options", name=VOLUME, **options)
    assert rig.rpc("framework_get_config", name="bdev") == before
