"""The DRAM write buffer in the running target: what it saves, and that it loses nothing flushed."""

import itertools
import json
import random
from dataclasses import replace

import pytest

from harness.checker import Mix
from harness.rig import FILES, FLASH_MEDIUM, VOLUME, Layout
from harness.rpc import RpcError
from harness.served import zcache
from harness.tools import rpc_py
from harness.units import BLOCK, MIB
from harness.wait import wait_until

POLICIES = ["bs-clock", "spatial-clock", "2wpr", "cflru", "lru"]
AN_HOUR_MS = 3_600_000
BUFFERED = {"mode": "write-back", "write_buffer_mib": 1, "write_buffer_age_ms": AN_HOUR_MS}
WARNING = "has a volatile write buffer"


def test_kills_under_load_lose_nothing_that_was_flushed(make_rig):
    layout = replace(
        FILES, flash_bytes=16 * MIB, zone_bytes=MIB // 2, disk_bytes=16 * MIB, disk_block_bytes=512
    )
    rig = make_rig(layout, **BUFFERED)
    model, moments, checker = rig.model, random.Random(1), rig.connect()
    evicted = at_risk = 0
    for policy in POLICIES * 2:
        rig.set_options(write_buffer_policy=policy)
        checker.run(Mix(read=20, write=75, fua=0, flush=0), moments.randrange(200, 600))
        checker.host.flush()

        # Until the next flush, a read must show the newest write, and a kill may leave any since the last.
        flushed = model.versions()
        unflushed = []
        model.acknowledged = recording(model.acknowledged, unflushed)
        checker.tolerant = True
        with checker.load(Mix(read=20, write=75, fua=0, flush=0)) as advance:
            advance(moments.randrange(20, 500))
            stats = rig.stats()
            rig.target.kill()
        del model.acknowledged
        assert checker.failed == 0
        for sectors, version in unflushed:
            model.perhaps(sectors, version)
            for sector in sectors:
                model.perhaps(range(sector, sector + 1), flushed[sector])
        evicted += stats["write_buffer_evicted_blocks"]
        at_risk += stats["write_buffer_dirty_blocks"]
        checker = rig.restart()
        checker.verify()
    assert evicted > 0 and at_risk > 0
    rig.delete()
    rig.verify_disk()


def recording(acknowledged, writes):
    def record(sectors, version):
        writes.append((sectors, version))
        acknowledged(sectors, version)

    return record


@pytest.mark.parametrize("how", ["flush", "fua", "mode", "age", "clean", "stop"])
def test_what_writes_it_out_makes_it_survive_a_kill(make_rig, how):
    rig = make_rig(FILES, cores=1, **BUFFERED)
    checker = rig.connect()
    checker.fill(0, 64 * BLOCK)
    stats = rig.stats()
    assert (stats["write_buffer_dirty_blocks"], stats["flash_payload_bytes"]) == (64, 0)

    def age():
        rig.set_options(write_buffer_age_ms=100)
        checker.fill(0, 64 * BLOCK)
        wait_until(lambda: rig.stats()["write_buffer_dirty_blocks"] == 0, "the age limit")

    {
        "flush": checker.host.flush,
        "fua": lambda: (checker.write(0, BLOCK, fua=True), checker.host.drain()),
        "mode": lambda: rig.set_options(mode="write-through"),
        "age": age,
        "clean": rig.clean,
        "stop": rig.target.stop,
    }[how]()
    rig.target.kill()
    rig.restart().verify(0, 64 * BLOCK)


def test_a_kill_loses_unflushed_writes_as_the_log_warned(make_rig):
    rig = make_rig(FILES, cores=1, mode="write-back")
    assert WARNING not in rig.target.log() and rig.stats()["write_buffer_mib"] == 0
    rig.delete()
    rig.create(**BUFFERED)
    (line,) = [line for line in rig.target.log().splitlines() if WARNING in line]
    assert "WARNING" in line and "loses up to 1 MiB of acknowledged writes" in line

    rig.connect().host.write(0, b"x" * BLOCK)
    rig.target.kill()
    assert rig.restart().host.read(0, BLOCK) == bytes(BLOCK)


def test_two_reactors_agree_while_the_buffer_changes(make_rig):
    rig = make_rig(
        Layout(flash_bytes=16 * MIB, zone_bytes=MIB // 2, disk_bytes=32 * MIB, disk_block_bytes=512),
        **BUFFERED,
    )
    checker = rig.connect()
    with checker.load(Mix(fua=0.1, flush=0.1, unmap=1)) as advance:
        for policy, mib in zip(POLICIES * 2, itertools.cycle([1, 2, 1, 0])):
            rig.set_options(write_buffer_policy=policy, write_buffer_mib=mib)
            advance(400)
            rig.rpc("bdev_zcache_clean", name=VOLUME)
            advance(200)
    checker.verify()
    stats = rig.stats()
    for count in ("read_hit", "write_hit", "evicted", "written"):
        assert stats[f"write_buffer_{count}_blocks"] > 0
    rig.target.unexport(VOLUME)
    rig.delete()
    rig.verify_disk()


def test_bad_values_are_refused_with_the_valid_ones(make_rig):
    rig = make_rig(cores=1, create=False, mode="write-back")
    refusals = [
        ("write_buffer_mib", 65537, "0 to 65536"),
        ("write_buffer_mib", -1, "-1"),
        ("write_buffer_policy", "clock", "bs-clock"),
        ("write_buffer_equation", 9, "8, 11 or 12"),
        ("write_buffer_age_ms", 0, "100 to 3600000"),
        ("write_buffer_halvings", 1, "write_buffer_mib"),
    ]

    def check(call):
        for key, value, way_out in refusals:
            with pytest.raises(RpcError) as refusal:
                call(**{key: value})
            assert key in str(refusal.value) and way_out in str(refusal.value)

    check(rig.create)
    assert VOLUME not in rig.target.bdevs()
    rig.create(write_buffer_mib=2)
    check(rig.set_options)
    assert rig.stats()["write_buffer_mib"] == 2


def test_a_saved_config_brings_the_buffer_back(make_rig):
    rig = make_rig(FILES, cores=1, **BUFFERED)
    changes = {"write_buffer_mib": 3, "write_buffer_policy": "2wpr", "write_buffer_equation": 8}
    rig.set_options(**changes)
    saved = rpc_py(rig.target, "save_config").stdout
    rig.target.stop()
    rig.target.start()
    loaded = rpc_py(rig.target, "load_config", stdin=saved)
    assert loaded.returncode == 0, loaded.stdout

    rig.connect().fill(0, 2 * MIB)
    assert rig.stats().items() >= (BUFFERED | changes | {"write_buffer_dirty_blocks": 512}).items()


def test_skewed_rewrites_put_at_most_three_tenths_on_the_flash(make_rig):
    blocks = range(64 * MIB // BLOCK)
    writes = random.Random(1).choices(blocks, [(rank + 1) ** -0.99 for rank in blocks], k=60_000)
    rig = make_rig(Layout(flash_bytes=384 * MIB, zone_bytes=8 * MIB), cores=1, **BUFFERED)
    host, data = rig.connect().host, b"x" * BLOCK

    def flash_bytes(mib):
        rig.set_options(write_buffer_mib=mib)
        before = rig.target.iostat(FLASH_MEDIUM)["bytes_written"]
        for block in writes:
            host.drain(31)
            host.submit(host.writing(block * BLOCK, data))
        host.drain()
        host.flush()
        return rig.target.iostat(FLASH_MEDIUM)["bytes_written"] - before

    buffered, unbuffered = flash_bytes(8), flash_bytes(0)
    print(f"{buffered / unbuffered:.3f} of {unbuffered / MIB:.0f} MiB")
    stats = rig.stats()
    assert (stats["write_blocks"], stats["backing_errors"], stats["flash_errors"]) == (2 * len(writes), 0, 0)
    assert 0 < buffered <= 0.3 * unbuffered


def test_the_simulator_makes_a_case_of_each_buffer():
    load = [
        "sim",
        "--generate",
        "zipf",
        "--data-size",
        "16MiB",
        "--write-percent",
        "80",
        "--cache-size",
        "64M",
    ]
    buffers = [
        "--write-buffer-mib",
        "0,1",
        "--write-buffer-policy",
        "lru,2wpr",
        "--write-buffer-equation",
        "8,12",
    ]
    command = [*load, "--no-baseline", "--mode", "write-back", *buffers]
    none, *rows = json.loads(zcache(*command, "--json").stdout)
    assert none["write_buffer_hit_ratio"] is None
    settings = [(row["write_buffer_policy"], row["write_buffer_equation"]) for row in rows]
    assert settings == [("lru", None), ("2wpr", 8), ("2wpr", 12)]
    for row in rows:
        assert 0.4 < row["write_buffer_hit_ratio"] < 0.8
        assert row["flash_write_bytes"] < none["flash_write_bytes"] / 2
    assert "PAGES WRITTEN" in zcache(*command).stdout
