"""`cache_min`, `cache_max` and `pinned` in the running target, and a quiet volume beside a flooded one."""

import re

import pytest

from harness import devices
from harness.checker import Checker, Mix
from harness.host import Host
from harness.model import Model
from harness.rig import Layout
from harness.rpc import RpcError
from harness.served import Served, refusal, several_volumes, volume_on_file, write_config
from harness.target import free_port
from harness.units import BLOCK, KIB, MIB
from harness.wait import wait_until

ZONE_BLOCKS = MIB // BLOCK
HOT_BYTES = 8 * MIB


def write_through_all(host, size, between=lambda: None):
    data = b"f" * 128 * KIB
    for offset in range(0, size, len(data)):
        host.drain(7)
        host.submit(host.writing(offset, data))
        if offset % (4 * MIB) == 0:
            between()
    host.drain()


def two_tenants(start_target, **hot):
    tenant = volume_on_file("tenant", disk={"null_device": "1GiB"}, mode="write-back")
    return start_target(Served, config=several_volumes(free_port(), volume_on_file("hot", **hot), tenant))


def hits_of_all(target, checker):
    before = target.stats("hot")["read_hit_blocks"]
    checker.verify()
    return target.stats("hot")["read_hit_blocks"] - before


def test_a_minimum_and_a_maximum_hold_and_change_under_a_flood(start_target):
    target = two_tenants(start_target, cache_min="6MiB")

    def cached(name):
        return target.stats(name)["cached_blocks"]

    with Host(target.subsystem()) as hot, Host(target.subsystem(), namespace=2) as tenant:
        checker, seen = Checker(hot, Model(HOT_BYTES, BLOCK)), []
        checker.fill(0, HOT_BYTES)
        write_through_all(tenant, 256 * MIB)
        assert abs(cached("hot") - 6 * ZONE_BLOCKS) <= 2 * ZONE_BLOCKS
        target.ask("set", "hot", "cache_min=0")
        target.ask("set", "tenant", "cache_max=16MiB")
        wait_until(lambda: cached("tenant") <= 18 * ZONE_BLOCKS, "the tenant to shrink")
        checker.verify()
        write_through_all(tenant, 256 * MIB, lambda: seen.append(cached("tenant")))
        assert 14 * ZONE_BLOCKS <= max(seen) <= 18 * ZONE_BLOCKS
        assert hits_of_all(target, checker) >= 6 * ZONE_BLOCKS
    assert re.search(r"\ntenant +- +16 MiB", target.ask("status"))


def test_pinned_data_is_read_in_and_stays_through_a_flood_rewrites_and_a_kill(start_target):
    target = two_tenants(start_target, mode="write-invalidate")
    model, blocks = Model(HOT_BYTES, BLOCK), HOT_BYTES // BLOCK
    with Host(target.subsystem()) as hot:
        Checker(hot, model).fill(0, HOT_BYTES)
    target.ask("set", "hot", "pinned=[{offset: 0, length: 8MiB}]")
    target.entry("hot")["pinned"] = [{"offset": 0, "length": "8MiB"}]
    for _ in range(2):
        wait_until(lambda: target.stats("hot")["pinned_cached_blocks"] == blocks, "the pinned blocks")
        with Host(target.subsystem()) as hot, Host(target.subsystem(), namespace=2) as tenant:
            checker = Checker(hot, model)
            write_through_all(tenant, 256 * MIB, lambda checker=checker: checker.run(Mix(zero=0), 10))
            assert hits_of_all(target, checker) == target.stats("hot")["pinned_blocks"] == blocks
        target.ask("clean", "tenant")
        target.restart()


def test_shares_that_do_not_fit_are_refused_with_the_amounts(start_target):
    target = two_tenants(start_target, cache_min="30MiB")
    for change, words in [
        ("cache_min=20MiB", r"ask for 50 MiB \(20 MiB for 'tenant', 30 MiB for 'hot'\).* at most 46"),
        ("pinned=[{offset: 1GiB, length: 4096}]", "past the end of 'tenant'"),
        ("cache_max=101%", "no share"),
    ]:
        assert re.search(words, refusal("set", "tenant", change, "-s", target.socket))
    assert "cache_max is 8 MiB" in refusal("set", "hot", "cache_max=8MiB", "-s", target.socket)
    disk = devices.malloc(target, "third-disk", MIB)
    with pytest.raises(RpcError, match="ask for"):
        target.rpc("bdev_zcache_create", name="third", cache_bdev="flash", backing_bdev=disk, cache_min="50%")

    target.entry("tenant")["cache_min"] = "40MiB"
    assert re.search(r"volumes\[1\].*ask for 70 MiB", target.refuse_reload())
    assert target.stats("tenant")["cache_min"] == 0
    target.entry("hot")["cache_min"] = "1MiB"
    target.reload()
    assert [stats["cache_min"] // MIB for stats in target.volumes().values()] == [1, 40]
    target.stop()
    target.entry("hot")["cache_min"] = "50%"
    assert "can keep at most" in target.refuse_start()


def test_a_quiet_volume_is_not_slowed_beside_one_whose_disk_takes_no_writes(make_rig):
    rig = make_rig(Layout(flash_bytes=64 * MIB), cores=1, mode="write-back")
    slow = devices.delayed(rig.target, "slow", devices.null(rig.target, "void", 1024 * MIB), 20_000_000)
    rig.rpc("bdev_delay_update_latency", delay_bdev_name=slow, latency_type="avg_read", latency_us=1)
    rig.rpc("bdev_delay_update_latency", delay_bdev_name=slow, latency_type="p99_read", latency_us=1)
    rig.create(name="flooded", backing_bdev=slow)
    with Host(rig.target.export("flooded")) as host:
        offsets = iter(range(0, 1024 * MIB, 128 * KIB))

        def is_stopped():
            if host.in_flight == 0:
                for offset in [next(offsets) for _ in range(8)]:
                    host.submit(host.writing(offset, bytes(128 * KIB)))
            stats = rig.target.stats("flooded")
            if stats["throttle_reason"] == "share-used" and stats["throttle_blocks_per_s"] == 0:
                return True
            host.poll()
            return False

        while not is_stopped():
            pass
        # A minimum takes no room from dirty data before its volume has cached anything.
        rig.create(
            name="idle", backing_bdev=devices.malloc(rig.target, "unused", 16 * MIB), cache_min="12MiB"
        )
        rig.connect().run(Mix(read=0, zero=0, span_bytes=4 * MIB), 10_000)
        stats = rig.stats()
        assert stats["throttled_writes"] < stats["writes"] / 20 and stats["writes_to_disk"] == 0
        assert stats["write_blocks"] > stats["capacity_blocks"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cache_min": "2MiB", "cache_max": "1MiB"}, "must be at least cache_min, which is 2 MiB"),
        ({"cache_min": "40%"}, "ask for 80%, but a cache can keep at most 75%"),
    ],
)
def test_a_check_refuses_shares_that_fit_no_cache(tmp_path, options, words):
    config = several_volumes(free_port(), volume_on_file("a", **options), volume_on_file("b", **options))
    assert words in refusal("serve", "--check", "--config", write_config(tmp_path, config))
