"""How long dirty data waits, the write budget, limits on hosts, warming, and resting."""

import os
import re
import time
from pathlib import Path

import pytest

from harness import devices
from harness.checker import Mix
from harness.host import Host
from harness.rig import DISK_MEDIUM, FAULTY_DISK, VOLUME, Layout
from harness.served import Served, one_volume, refusal, zcache
from harness.target import free_port
from harness.units import BLOCK, KIB, MIB
from harness.wait import wait_until


def test_a_disk_gets_no_io_while_dirty_data_waits(make_rig):
    rig = make_rig(cores=1, mode="write-back", clean_after_s=3600)
    checker = rig.connect()
    checker.fill(0, MIB)
    checker.host.flush()
    rig.rpc("bdev_enable_histogram", name=DISK_MEDIUM, enable=True)
    idle = rig.rpc("bdev_get_histogram", name=DISK_MEDIUM)
    checker.run(Mix(span_bytes=MIB, zero=0), 2000)
    # Longer than the pause in writes after which `auto` cleans.
    time.sleep(6)
    assert rig.rpc("bdev_get_histogram", name=DISK_MEDIUM) == idle and rig.stats()["dirty_blocks"] == 256
    assert zcache("set", VOLUME, "clean_after_s=1", "-s", rig.target.socket).returncode == 0
    wait_until(lambda: rig.stats()["dirty_blocks"] == 0, "the cleaner")
    assert rig.rpc("bdev_get_histogram", name=DISK_MEDIUM) != idle


def test_fills_keep_to_the_write_budget_and_writes_are_never_refused(make_rig):
    rig = make_rig(cores=1, mode="write-back", write_budget="16MiB")
    checker = rig.connect()
    for _ in range(4):
        checker.verify()
    stats = rig.stats()
    assert 8 * MIB < stats["flash_write_bytes"] < 18 * MIB and stats["over_budget_blocks"] > 0
    checker.fill(0, 8 * MIB)
    wait_until(lambda: rig.stats()["last_day_write_bytes"] > 16 * MIB, "the count")
    fills = rig.stats()["fill_blocks"]
    checker.verify()
    assert rig.stats()["fill_blocks"] == fills
    assert "budget is spent" in refusal("warm", VOLUME, "-s", rig.target.socket)
    rig.rpc("bdev_zcache_set_options", name=VOLUME, write_budget="none")
    checker.verify()
    assert rig.stats()["fill_blocks"] > fills


def test_limits_change_under_load(make_rig):
    rig = make_rig(iops_limit=2000)
    checker = rig.connect()
    with checker.load(Mix()) as advance:
        for iops, mib in [(0, 20), (0, 0), (150, 0), (5000, 50)]:
            rig.set_options(iops_limit=iops, bandwidth_limit_mib=mib)
            advance(100)
    checker.verify(0, MIB)
    rig.delete()


@pytest.mark.parametrize("limit", [{"iops_limit": 50}, {"bandwidth_limit_mib": 3}], ids=str)
def test_a_limit_holds_and_a_shallow_queue_is_served_beside_deep_ones(make_rig, limit):
    rig = make_rig(**limit)
    export = rig.target.export(VOLUME)
    with Host(export, queues=2) as deep, Host(export, queues=1) as shallow:
        began = time.monotonic()
        for _ in range(200):
            deep.submit(deep.reading(0, 64 * KIB))
        for _ in range(10):
            shallow.read(0, 64 * KIB)
        # Either limit allows 50 of these in a second at most. A slow machine only does fewer.
        served = rig.stats()["reads"]
        assert served <= 50 * (time.monotonic() - began) + 3
        assert served < 150, "the shallow queue waited for the deep ones"


def test_requests_that_wait_for_a_limit_of_one_hold_up_no_change_and_no_stop(make_rig):
    rig = make_rig(iops_limit=1)
    with Host(rig.target.export(VOLUME)) as host:

        def queue_up():
            reads = [host.submit(host.reading(0, BLOCK)) for _ in range(200)]
            host.drain(199)
            return reads

        reads = queue_up()
        rig.set_options(iops_limit=0)
        host.drain()
        assert {read.status for read in reads} == {0}
        rig.set_options(iops_limit=1)
        queue_up()
        rig.target.stop()


def test_warming_makes_a_range_hit_and_shows_a_bar(make_rig, terminal):
    rig = make_rig(Layout(disk_latency_us=1), cores=1, mode="write-invalidate")
    checker = rig.connect()
    checker.fill(0, 8 * MIB)

    def delay_reads(latency_us):
        for kind in ("avg_read", "p99_read"):
            rig.rpc(
                "bdev_delay_update_latency",
                delay_bdev_name=rig.disk,
                latency_type=kind,
                latency_us=latency_us,
            )

    # The disk is slow until the bar has been seen, however late the command starts.
    delay_reads(2_000_000)
    screen, _ = terminal("warm", VOLUME, "--offset", "2MiB", "--length", "4MiB", "-s", rig.target.socket)
    wait_until(lambda: "Warming [" in screen(), "the bar")
    delay_reads(1)
    wait_until(lambda: "ended with" in screen(), "the command to end")
    assert re.search(r"Warming \[=+\]", screen()) and "Read 4 MiB" in screen() and "ended with 0" in screen()
    checker.verify(2 * MIB, 4 * MIB)
    assert rig.stats()["read_hit_blocks"] == rig.stats()["warmed_blocks"] == 4 * MIB // BLOCK
    assert "ends behind" in refusal("warm", VOLUME, "--offset", "1TiB", "-s", rig.target.socket)


def test_warming_beside_writes_caches_no_old_data(make_rig):
    # In this mode only the warming caches what is written. Its slow reads let writes overtake them.
    layout = Layout(flash_bytes=64 * MIB, disk_bytes=16 * MIB, disk_latency_us=2000)
    rig = make_rig(layout, mode="write-invalidate")
    checker = rig.connect(depth=4)
    with checker.load(Mix(read=0, zero=0)) as advance:
        advance(10)
        writes = rig.stats()["writes"]
        rig.rpc("bdev_zcache_warm", name=VOLUME)
        wait_until(lambda: not rig.stats()["warming"], "the warming to end")
        assert rig.stats()["writes"] > writes
    checker.verify()
    stats = rig.stats()
    assert stats["warmed_blocks"] > 2048 and stats["read_hit_blocks"] > 0


def test_warming_says_what_it_left_out(make_rig):
    rig = make_rig(Layout(flash_bytes=32 * MIB, disk_bytes=64 * MIB, faulty=True), cores=1)
    devices.inject(rig.target, FAULTY_DISK, "read", count=1)
    message = refusal("warm", VOLUME, "-s", rig.target.socket)
    assert "larger than the cache" in message and "64 blocks could not be read" in message


def test_an_idle_reactor_sleeps_unless_it_must_always_poll(start_target):
    target = start_target(Served, config=one_volume(free_port()))

    def naps():
        status = Path(f"/proc/{target.process.pid}/status").read_text()
        return int(re.search(r"^voluntary_ctxt_switches:\s*(\d+)", status, re.MULTILINE)[1])

    def busy_ticks():
        fields = (
            Path(f"/proc/{target.process.pid}/task/{target.process.pid}/stat").read_text().rpartition(")")[2]
        )
        return sum(map(int, fields.split()[11:13]))

    with Host(target.subsystem()) as host:
        for _ in range(2):
            goal = naps() + 100
            wait_until(lambda goal=goal: naps() > goal, "naps")
            assert host.read(0, BLOCK) == bytes(BLOCK)
        target.config["polling"] = "Always"
        target.reload()

        # A reactor that may rest naps every few milliseconds, however busy the machine is. One that polls may
        # still wait for the kernel now and then, but not in every stretch in which it runs.
        def polls_without_a_nap():
            before, goal = naps(), busy_ticks() + 20
            wait_until(lambda: busy_ticks() >= goal, "the reactor to run")
            return naps() == before

        wait_until(polls_without_a_nap, "the reactor to stay awake")


def test_the_default_core_is_not_0(start_target):
    class Unpinned(Served):
        def command(self):
            command = list(super().command())
            return command[: command.index("--cores")] + command[command.index("--cores") + 2 :]

    target = start_target(Unpinned, config={"polling": "adaptive"})
    (reactor,) = target.rpc("framework_get_reactors")["reactors"]
    assert reactor["lcore"] == min(os.sched_getaffinity(0) - {0})
