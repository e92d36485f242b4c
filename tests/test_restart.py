"""After a stop or a kill, the same create brings back a warm cache and every acknowledged write."""

import math
import random
from dataclasses import replace

import pytest

from harness import devices
from harness.checker import Mix
from harness.rig import FAULTY_DISK, FILES, FLASH_MEDIUM, VOLUME
from harness.units import BLOCK, GIB, KIB, MIB
from harness.wait import wait_until

WARM_BYTES = 4 * MIB
SUMMARY_SLOTS = 339
SEARCH_BLOCKS = 4 * MIB // BLOCK + 63
"""How far a load looks past a growing zone's last record: the longest hole, and a record."""
JOURNAL_GAP_BLOCKS = 65
"""How far a load looks past the journal's last frame."""


@pytest.mark.parametrize("end", ["stop", "kill"])
@pytest.mark.parametrize(
    "mode", ["write-through", "write-back", "write-around", "write-only", "write-invalidate"]
)
def test_a_restart_is_warm(make_rig, mode, end):
    rig = make_rig(FILES, cores=1, mode=mode)
    uuid = rig.target.bdevs()[VOLUME]["uuid"]
    checker = rig.connect(depth=4)
    checker.fill(0, WARM_BYTES)

    def all_cached():
        checker.verify(0, WARM_BYTES)
        return rig.stats()["cached_blocks"] == WARM_BYTES // BLOCK

    wait_until(all_cached, "every block to be cached")
    if end == "kill":
        # A stalled machine must not count against the promise, so the fills are awaited too.
        wait_until(lambda: rig.stats()["flash_payload_bytes"] >= WARM_BYTES, "the fills to be written")
        rig.idle_for_a_second()
    getattr(rig.target, end)()

    checker = rig.restart()
    compared_bytes = rig.stats()["backing_read_bytes"]
    checker.verify(0, WARM_BYTES)
    stats = rig.stats()
    assert (stats["read_hit_blocks"], stats["backing_read_bytes"]) == (WARM_BYTES // BLOCK, compared_bytes)
    assert rig.target.bdevs()[VOLUME]["uuid"] == uuid


def kill_under_load(rig, checker, commands):
    """Kills the target while writes are in flight, and returns a connection to its successor."""
    checker.tolerant = True
    with checker.load(Mix(read=20, write=75)) as advance:
        advance(commands)
        rig.target.kill()
    assert checker.failed == 0
    return rig.restart()


def test_twenty_kills_under_write_load_lose_no_acknowledged_write(make_rig):
    rig = make_rig(
        replace(FILES, flash_bytes=16 * MIB, zone_bytes=MIB // 2, disk_bytes=24 * MIB), mode="write-back"
    )
    moments, checker = random.Random(1), rig.connect()
    lost = recovered_dirty = 0
    for _ in range(20):
        killed, checker = checker, kill_under_load(rig, checker, moments.randrange(100, 1500))
        lost += killed.lost
        recovered_dirty += rig.stats()["dirty_blocks"]
        checker.verify()
    assert lost > 0, "no kill met a command in flight"
    assert recovered_dirty > 0, "no kill met dirty data"
    assert rig.stats()["retired_zones"] == 0
    rig.delete()
    rig.verify_disk()


@pytest.mark.parametrize(
    ("mode", "zone_bytes"),
    [("write-through", MIB), ("write-around", MIB), ("write-invalidate", None), ("write-only", None)],
)
def test_kills_revive_no_stale_data(make_rig, mode, zone_bytes):
    rig = make_rig(
        replace(FILES, zone_bytes=zone_bytes, disk_bytes=16 * MIB, disk_block_bytes=512), mode=mode
    )
    checker = rig.connect()
    checker.verify()
    for _ in range(3):
        checker = kill_under_load(rig, checker, 700)
        assert mode == "write-only" or rig.stats()["dirty_blocks"] == 0
        checker.verify()
    rig.delete()
    rig.verify_disk()


def test_writes_in_pass_through_cancel_cached_copies_for_good(make_rig):
    rig = make_rig(FILES, cores=1)
    checker = rig.connect()
    checker.fill(0, WARM_BYTES)
    rig.target.stop()
    checker = rig.restart()
    rig.set_options(mode="pass-through")
    checker.fill(MIB, MIB)
    rig.target.kill()

    rig.restart().verify(0, WARM_BYTES)
    assert rig.stats()["read_hit_blocks"] > 0


def test_dirty_data_is_kept_when_the_volume_comes_back_in_another_mode(make_rig):
    rig = make_rig(replace(FILES, faulty=True), cores=1, mode="write-back")
    devices.inject(rig.target, FAULTY_DISK, "write")
    rig.connect().fill(0, WARM_BYTES)
    rig.target.kill()

    rig.options["mode"] = "pass-through"
    rig.restart().verify(0, WARM_BYTES)
    assert rig.clean()["dirty_blocks"] == 0
    rig.verify_disk()


def blocks_with_magic(rig, zone, magic):
    """How many blocks of a zone start with `magic`. Each zone's size must be its capacity."""
    zone_bytes = zone["capacity_blocks"] * BLOCK
    with rig.flash_path.open("rb") as flash:
        flash.seek(zone["zone"] * zone_bytes)
        data = flash.read(zone_bytes)
    return sum(data.startswith(magic, at) for at in range(0, zone_bytes, BLOCK))


def blocks_to_search(rig, zone):
    """The most that a load reads of a zone beside its first two blocks and its summary."""
    capacity = zone["capacity_blocks"]
    if zone["state"] == "journal":
        return min(capacity, 2 + blocks_with_magic(rig, zone, b"ZCACHJNL") + JOURNAL_GAP_BLOCKS)
    # Nothing has been evicted, so a free zone that has a generation is a ready one.
    if zone["state"] == "open" or (zone["state"] == "free" and zone["generation"] > 0):
        # The headers are read again for the index, and once more where the zone can take a summary.
        headers = blocks_with_magic(rig, zone, b"ZCACHREC") * (1 if rig.layout.zone_bytes else 2)
        return min(capacity, zone["written_blocks"] + SEARCH_BLOCKS) + headers
    return 0


@pytest.mark.parametrize(
    ("flash_bytes", "zone_bytes", "cached_bytes", "share"),
    [
        pytest.param(512 * MIB, 8 * MIB, 384 * MIB, 0.01, id="512M-in-8M"),
        pytest.param(2 * GIB, 8 * MIB, 256 * MIB, 0.01, id="2G-in-8M"),
        pytest.param(64 * MIB, MIB, 48 * MIB, 0.01, id="64M-in-1M"),
        pytest.param(64 * MIB, 512 * KIB, 48 * MIB, 0.016, id="64M-in-512K"),
        pytest.param(128 * MIB, None, 80 * MIB, 0.01, id="128M-ordinary"),
    ],
)
def test_a_load_reads_only_summaries_the_journal_and_growing_zones(
    make_rig, flash_bytes, zone_bytes, cached_bytes, share
):
    layout = replace(FILES, flash_bytes=flash_bytes, zone_bytes=zone_bytes, disk_bytes=cached_bytes)
    rig = make_rig(layout, cores=1, placement="none")
    checker = rig.connect(depth=2)

    def all_stored():
        checker.verify(step=MIB)
        return rig.stats()["cached_blocks"] == cached_bytes // BLOCK

    wait_until(all_stored, "every block to be cached")
    wait_until(lambda: rig.stats()["flash_payload_bytes"] >= cached_bytes, "the fills to be written")
    rig.idle_for_a_second()
    zones = rig.rpc("bdev_zcache_get_zones", name=VOLUME)
    assert rig.stats()["evicted_zones"] == 0
    rig.target.kill()
    searched = sum(blocks_to_search(rig, zone) for zone in zones)
    full = [zone for zone in zones if zone["state"] == "full"]
    summaries = sum(math.ceil(zone["written_blocks"] / SUMMARY_SLOTS) for zone in full)
    first_blocks = 2 * len(zones) - len(full)

    rig.boot()
    rig.create()
    assert rig.stats()["cached_blocks"] == cached_bytes // BLOCK
    read_blocks = rig.target.iostat(FLASH_MEDIUM)["bytes_read"] // BLOCK
    assert read_blocks <= first_blocks + summaries + searched
    assert read_blocks - searched <= share * flash_bytes / BLOCK
