"""SPDK's own initiator and test programs, run against a volume."""

import re
from dataclasses import replace

import pytest

from harness import devices
from harness.app import usable_cores
from harness.paths import spdk_program
from harness.rig import FILES, VOLUME, Layout
from harness.tools import Bdevio, Bdevperf, Job
from harness.units import BLOCK, KIB, MIB
from harness.wait import wait_until


def add_volume(app, mode, disk_block_bytes):
    flash = devices.zoned(app, "flash", devices.malloc(app, "medium", 32 * MIB), MIB)
    disk = devices.malloc(app, "disk", 128 * MIB, disk_block_bytes)
    names = {"name": VOLUME, "cache_bdev": flash, "backing_bdev": disk}
    app.rpc("bdev_zcache_create", mode=mode, sequential_cutoff_kib=0, **names)


@pytest.mark.parametrize(("mode", "block_bytes"), [("write-through", 4096), ("write-back", 512)])
def test_bdevio_passes(tmp_path, mode, block_bytes):
    with Bdevio(tmp_path, "bdevio") as app:
        add_volume(app, mode, block_bytes)
        assert app.rpc("perform_tests", name=VOLUME) == 0
        app.stop()
    total, ran, passed = map(int, re.search(r"tests +(\d+) +(\d+) +(\d+)", app.log()).groups())
    assert total == ran == passed > 20


@pytest.mark.parametrize(
    ("pattern", "mode", "io_bytes"),
    [
        ("verify", "write-through", 4 * KIB),
        ("verify", "write-back", 4 * KIB),
        ("verify", "write-back", 3 * 512),
        ("verify", "write-through", 4 * MIB + 512),
        ("reset", "write-back", 4 * KIB),
    ],
)
def test_bdevperf_verifies_on_two_cores(tmp_path, pattern, mode, io_bytes):
    half = 64 * MIB // 512
    # A reset aborts what other jobs have in flight, which they would count as failures.
    cores = usable_cores(1 if pattern == "reset" else 2)
    depth = 32 if io_bytes < MIB else 4
    jobs = [
        Job(VOLUME, pattern, core, io_bytes, depth, offset_blocks=part * half, blocks=half)
        for part, core in enumerate(cores)
    ]
    with Bdevperf(tmp_path, jobs, flags=["-U"]) as app:
        add_volume(app, mode, 512)
        wait_until(lambda: app.run(1) and app.stats(VOLUME)["evicted_zones"] > 0, "the cache to turn over")
        assert app.stats(VOLUME)["read_hit_blocks"] > 0
        app.stop()


def test_more_reads_than_a_thread_holds_wait_their_turn(tmp_path):
    # A thread runs 1024 reads and queues as many. The slow disk keeps both full.
    jobs = [Job(VOLUME, "randread", usable_cores(1)[0], depth=3000)]
    with Bdevperf(tmp_path, jobs) as app:
        flash = devices.malloc(app, "flash", 32 * MIB)
        disk = devices.delayed(app, "slow", devices.null(app, "disk", 1024 * MIB), 20_000)
        app.rpc("bdev_zcache_create", name=VOLUME, cache_bdev=flash, backing_bdev=disk)
        app.run(1)
        assert app.stats(VOLUME)["read_blocks"] == app.iostat(VOLUME)["num_read_ops"] >= 3000
        app.stop()


@pytest.mark.parametrize(
    ("layout", "mode"),
    [(Layout(), "write-through"), (Layout(), "write-back"), (FILES, "write-through"), (FILES, "write-back")],
    ids=["malloc-write-through", "malloc-write-back", "file-write-through", "file-write-back"],
)
def test_spdks_initiator_verifies_four_times_the_cache(make_rig, tmp_path, layout, mode):
    """Two jobs write and verify a half each, while a third reads all over them."""
    layout = replace(layout, flash_bytes=16 * MIB, zone_bytes=512 * KIB, disk_bytes=64 * MIB)
    rig = make_rig(layout, mode=mode)
    half, core = layout.disk_bytes // 2 // BLOCK, usable_cores(1)[0]
    jobs = [
        Job("remoten1", "verify", core, 32 * KIB, 64, blocks=half),
        Job("remoten1", "verify", core, 64 * KIB, 32, offset_blocks=half, blocks=half),
        Job("remoten1", "randread", core, 8 * KIB, 8),
    ]
    with Bdevperf(tmp_path / "host", jobs, spdk_program("bdevperf"), flags=["-U"]) as initiator:
        initiator.attach(rig.target.export(VOLUME))
        # Each run starts at the beginning again, so one of them must be long enough to reach the end.
        for seconds in (1, 2, 4, 8, 16, 32, 64):
            verifiers = initiator.run(seconds)[:2]
            if all(job["iops"] * job["runtime"] * job["io_size"] >= half * BLOCK for job in verifiers):
                break
        else:
            pytest.fail("the initiator never reached the end of the disk")
    stats = rig.stats()
    assert stats["read_hit_blocks"] > 0
    assert stats["evicted_zones"] > 0
    assert stats["checksum_errors"] == 0
