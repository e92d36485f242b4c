"""Reading around misses, in the running target."""

import contextlib
import random
import time

from harness import devices
from harness.checker import Checker, Mix
from harness.files import SLOW, slow_down
from harness.hdd import HardDisk
from harness.host import Host
from harness.model import Model
from harness.rpc import RpcError
from harness.served import Served, one_volume
from harness.system import needs_root
from harness.target import free_port
from harness.units import BLOCK, GIB, KIB, MIB
from harness.wait import wait_until


def serve(target, disk, **options):
    flash = devices.malloc(target, "flash", 32 * MIB)
    target.rpc("bdev_zcache_create", name="volume", cache_bdev=flash, backing_bdev=disk, **options)
    return Host(target.export("volume"))


def read_clusters(host, seed):
    """Reads 480 blocks, in four places at a time."""
    rng = random.Random(seed)
    for _ in range(15):
        places = [rng.randrange(GIB // BLOCK - 32) for _ in range(4)]
        blocks = [place + at for place in places for at in rng.sample(range(24), 8)]
        for block in rng.sample(blocks, len(blocks)):
            host.read(block * BLOCK, BLOCK)


@needs_root
def test_a_hard_disk_works_half_as_long_until_the_option_is_turned_off(tmp_path, target):
    with (
        HardDisk(tmp_path, GIB, speed=2) as disk,
        serve(target, devices.aio(target, "disk", disk.path)) as host,
    ):

        def cost(seed):
            before = (disk.busy_s(), target.stats("volume")["reads_from_disk"])
            read_clusters(host, seed)
            return disk.busy_s() - before[0], target.stats("volume")["reads_from_disk"] - before[1]

        cost(1)
        seconds, reads = cost(2)
        stats = target.stats("volume")
        assert stats["disk_seeks"] and stats["read_buffer_mib"] == 2
        assert 0 < stats["read_around_used_blocks"] < stats["read_around_blocks"]
        assert stats["fill_blocks"] <= stats["read_blocks"]
        assert target.iostat("disk")["bytes_read"] == stats["backing_read_bytes"]
        target.rpc("bdev_zcache_set_options", name="volume", read_around="off")
        plain_seconds, plain_reads = cost(3)
        assert 3 * reads < plain_reads and 2 * seconds < plain_seconds
        target.stop()


def test_a_read_that_waits_for_a_guess_is_timed_as_a_miss(target):
    with serve(target, devices.delayed(target, SLOW, devices.null(target, "disk", GIB), 2000)) as host:
        read_clusters(host, 1)
        slow_down(target, "read", 1)
        before = target.stats("volume")
        for at in range(4):
            host.submit(host.reading(777 * MIB + at * BLOCK, BLOCK))
            time.sleep(0.05)
        host.drain()
    after = target.stats("volume")
    assert after["reads_from_disk"] - before["reads_from_disk"] == 1
    assert after["latency"]["hit"] == before["latency"]["hit"]


def test_the_log_says_if_there_is_no_memory_to_read_around(target):
    disk = devices.delayed(target, SLOW, devices.null(target, "disk", GIB), 2000)
    with serve(target, disk, read_buffer_mib=64) as host:
        for mib in (256, 32, 3):
            with contextlib.suppress(RpcError):
                for number in range(100):
                    devices.malloc(target, f"ballast{mib}_{number}", mib * MIB)
        read_clusters(host, 1)
    wait_until(lambda: "does not read around" in target.log(), "the warning")


def test_a_quick_disk_is_never_read_around(target):
    with serve(target, devices.null(target, "disk", GIB)) as host:
        read_clusters(host, 1)
    stats = target.stats("volume")
    assert (stats["disk_seeks"], stats["read_around_blocks"]) == (False, 0)


@needs_root
def test_guesses_stay_right_under_writes_and_changes_of_mode_and_size(tmp_path, start_target):
    target = start_target(cores=2)
    with HardDisk(tmp_path, 96 * MIB, speed=2) as disk:
        with serve(
            target, devices.aio(target, "disk", disk.path, 512), sequential_cutoff_kib=0, scratch=True
        ) as host:
            checker = Checker(host, Model(96 * MIB, 512))
            for mode, mib in [("write-invalidate", 64), ("write-back", "auto"), ("write-through", 32)]:
                target.rpc("bdev_zcache_set_options", name="volume", mode=mode, read_buffer_mib=mib)
                checker.run(Mix(read=100, most_bytes=64 * KIB), 2000)
            checker.verify()
        assert target.stats("volume")["read_around_used_blocks"] > 0
        target.stop()


def test_a_config_sets_both_options(start_target):
    config = one_volume(free_port())
    config["caches"][0]["read_buffer_mib"] = 3
    config["caches"][0]["volumes"][0]["read_around"] = "off"
    stats = start_target(Served, config=config).stats("volume")
    assert (stats["read_buffer_mib"], stats["read_around"]) == (3, "off")
