"""Eviction by cost in the running target, judged by counts of misses."""

import random

import pytest

from harness import devices
from harness.rig import VOLUME, Layout
from harness.rpc import RpcError
from harness.units import BLOCK, MIB
from harness.wait import wait_until

SET_BLOCKS = 3584
LAYOUT = Layout(
    flash_bytes=16 * MIB, zone_bytes=MIB // 2, disk_bytes=SET_BLOCKS * BLOCK, disk_latency_us=4000
)
SLOW = "slow-volume"


def add_slow_volume(rig, **options):
    medium = devices.malloc(rig.target, "slower-medium", LAYOUT.disk_bytes)
    disk = devices.delayed(rig.target, "slower-disk", medium, 3 * LAYOUT.disk_latency_us)
    rig.create(name=SLOW, backing_bdev=disk, **options)


def settled_cost(rig, hosts):
    """The cost of the misses in the second half of a run of uniform reads."""
    rng, costs = random.Random(1), []
    for _ in range(2):
        for _ in range(4 * SET_BLOCKS):
            for host in hosts:
                host.submit(host.reading(rng.randrange(SET_BLOCKS) * BLOCK, BLOCK))
                host.drain(16)
        for host in hosts:
            host.drain()
        volumes = map(rig.target.stats, (VOLUME, SLOW))
        quick, slow = (stats["read_blocks"] - stats["read_hit_blocks"] for stats in volumes)
        costs.append(quick + 3 * slow)
    return costs[1] - costs[0]


@pytest.mark.parametrize("costs", [(1, 3), ("measured", "measured")], ids=["set", "measured"])
def test_the_slow_disk_gets_the_cache(make_rig, costs):
    rig = make_rig(LAYOUT, cores=1, miss_cost=1)
    add_slow_volume(rig)
    hosts = [rig.connect(name).host for name in (VOLUME, SLOW)]
    equal = settled_cost(rig, hosts)
    for name, cost in zip((VOLUME, SLOW), costs, strict=True):
        rig.rpc("bdev_zcache_set_options", name=name, miss_cost=cost)
    assert settled_cost(rig, hosts) <= 0.85 * equal
    assert rig.target.stats(SLOW)["random_miss_cost"] > 1.4 * rig.stats()["random_miss_cost"]


def test_a_cost_is_the_word_or_a_positive_number(make_rig):
    rig = make_rig(cores=1)
    assert rig.stats()["miss_cost"] == "measured"
    rig.set_options(miss_cost=2.5)
    wait_until(lambda: rig.stats()["random_miss_cost"] == 2.5, "the cost to come into force")
    for bad in (0, -1, 1e9, "slow", True, None):
        with pytest.raises(RpcError, match=r"miss_cost.*`measured`, or a number"):
            rig.set_options(miss_cost=bad)
    assert rig.stats()["miss_cost"] == 2.5
