"""SPDK's raid, split and lvol bdevs, under a volume and on top of one."""

import json
import os
import subprocess
import sys
import uuid
from dataclasses import replace
from pathlib import Path

import pytest

from harness import devices
from harness.checker import Checker, Mix
from harness.hdd import HardDisk
from harness.host import CommandError, Host
from harness.model import Model
from harness.paths import ROOT
from harness.rig import FILES, VOLUME
from harness.served import Served, cache_on_file, dirty_volume
from harness.system import needs_root
from harness.units import BLOCK, MIB
from harness.wait import wait_until

THIN, SNAPSHOT = "store/thin", "store/snapshot"


def checker(target, alias, model):
    (bdev,) = target.rpc("bdev_get_bdevs", name=alias)
    return Checker(Host(target.export(bdev["name"])), model)


def stores(target):
    target.rpc("bdev_wait_for_examine")
    return {store["name"]: store["base_bdev"] for store in target.rpc("bdev_lvol_get_lvstores")}


def test_a_cached_lvol_store_loads_by_itself_after_a_kill(start_target):
    volume = dirty_volume("pool", disk={"path": "pool.img", "create": "32MiB"})
    target = start_target(Served, config={"caches": [cache_on_file("flash", volume)]})
    target.rpc("bdev_lvol_create_lvstore", bdev_name="pool", lvs_name="store", cluster_sz=MIB)
    target.rpc("bdev_lvol_create", lvs_name="store", lvol_name="thin", size_in_mib=8, thin_provision=True)
    block_bytes = target.rpc("bdev_get_bdevs", name=THIN)[0]["block_size"]
    old, new = Model(8 * MIB, block_bytes), Model(8 * MIB, block_bytes)
    writer = checker(target, THIN, old)
    writer.fill(0, 2 * MIB)
    target.rpc("bdev_lvol_snapshot", lvol_name=THIN, snapshot_name="snapshot")
    # The disk now has an lvol store too, which goes out of date.
    target.ask("clean", "pool")
    writer.model = new
    writer.fill(0, 2 * MIB)
    writer.run(Mix(), commands=200)
    assert target.stats("pool")["dirty_blocks"] > 0

    target.restart()
    assert stores(target) == {"store": "pool"}
    checker(target, THIN, new).verify()
    checker(target, SNAPSHOT, old).verify()
    target.stop()

    for note in target.folder.glob("*.examine"):
        note.unlink()
    target.start()
    assert stores(target) == {} and target.stats("pool")["reads"] == 0
    target.rpc("bdev_examine", name="pool")
    assert stores(target) == {"store": "pool"}
    checker(target, THIN, new).verify()
    target.stop()


def test_a_write_to_an_lvol_is_flushed_since_its_flush_would_not_be_passed_on(make_rig):
    rig = make_rig(replace(FILES, faulty=True), cores=1, mode="pass-through")
    rig.rpc("bdev_lvol_create_lvstore", bdev_name=VOLUME, lvs_name="store", cluster_sz=MIB)
    with Host(
        rig.target.export(rig.rpc("bdev_lvol_create", lvs_name="store", lvol_name="a", size_in_mib=1))
    ) as host:
        for change in (lambda: host.write(0, bytes(BLOCK)), lambda: host.write_zeroes(0, BLOCK)):
            change()
            devices.inject(rig.target, rig.disk, "flush", 1)
            with pytest.raises(CommandError):
                change()


def add_members(rig):
    for number in (1, 2):
        path = devices.sparse_file(rig.target.folder / f"member{number}.img", 34 * MIB)
        identity = str(uuid.UUID(int=number))
        rig.rpc(
            "bdev_aio_create", name=f"member{number}", filename=str(path), block_size=BLOCK, uuid=identity
        )


def test_a_raid_under_a_volume_is_assembled_after_a_kill_and_outlasts_a_member(make_rig):
    rig = make_rig(
        replace(FILES, disk_bytes=32 * MIB), cores=1, create=False, mode="write-back", backing_bdev="md"
    )
    add_members(rig)
    rig.rpc(
        "bdev_raid_create", name="md", raid_level="raid1", base_bdevs=["member1", "member2"], superblock=True
    )
    rig.create()
    rig.connect().run(Mix(), commands=500)
    rig.target.kill()
    rig.boot()
    add_members(rig)
    wait_until(lambda: "md" in rig.target.bdevs(), "the RAID")
    rig.create()
    host = rig.connect()
    rig.rpc("bdev_aio_delete", name="member1")
    host.run(Mix(), commands=500)
    assert rig.clean()["dirty_blocks"] == 0
    rig.set_options(mode="pass-through")
    host.verify()
    rig.target.stop()


@needs_root
@pytest.mark.parametrize("module", ["raid", "split", "lvol"])
def test_no_reactor_blocks_on_a_disk_that_hangs_beneath_them(make_rig, tmp_path, module):
    rig = make_rig(FILES, cores=1)
    with HardDisk(tmp_path, 64 * MIB, speed=100) as disk:
        devices.aio(rig.target, "disk", disk.path, BLOCK)
        if module == "raid":
            bases, top = ["disk", devices.malloc(rig.target, "twin", 64 * MIB)], "md"
            rig.rpc("bdev_raid_create", name=top, raid_level="raid1", base_bdevs=bases)
        elif module == "split":
            top = rig.rpc("bdev_split_create", base_bdev="disk", split_count=2)[1]
        else:
            rig.rpc("bdev_lvol_create_lvstore", bdev_name="disk", lvs_name="store", clear_method="none")
            top = rig.rpc("bdev_lvol_create", lvs_name="store", lvol_name="thick", size_in_mib=32)
        neighbour, host = rig.connect(VOLUME), Host(rig.target.export(top))
        with host, disk.hung():
            # More than the kernel's queue holds, and a flush.
            for block in range(100):
                host.submit(host.writing(2 * block * BLOCK, bytes(BLOCK)))
            host.submit(host.flushing())
            neighbour.run(Mix(), commands=200)
            assert rig.target.iostat("disk")["num_write_ops"] < 100 and neighbour.succeeded >= 200
        rig.target.kill()


def test_zcache_rpc_says_which_commands_the_target_lacks(target):
    def rpc(*arguments):
        command = [sys.executable, Path(ROOT / "scripts/rpc.py"), *arguments]
        environment = os.environ | {"ZCACHE_RPC_SOCKET": str(target.socket)}
        ran = subprocess.run(
            command, env=environment, capture_output=True, text=True, stdin=subprocess.DEVNULL
        )
        return ran.returncode, ran.stdout + ran.stderr

    status, message = rpc("vhost_get_controllers")
    assert status == 1 and "this target lacks; use `vhost` in its config file" in message
    assert rpc("bdev_raid_get_bdevs", "all") == (0, "[]\n")
    listed = {line.split()[0] for line in rpc("--help")[1].splitlines() if line.strip()}
    assert {"bdev_lvol_create", "bdev_split_create", "bdev_zcache_create", "save_config"} <= listed
    assert not {"bdev_ftl_create", "iscsi_get_options", "vhost_get_controllers"} & listed


def test_what_hosts_may_have_written_is_examined_by_neither_lvol_nor_raid(start_target, tmp_path):
    calls = [("bdev_malloc_create", {"name": name, "block_size": BLOCK, "num_blocks": 1024}) for name in "ab"]
    calls += [("bdev_raid_create", {"name": "md", "raid_level": "raid1", "base_bdevs": ["a", "b"]})]
    stacked = [
        {"subsystem": "bdev", "config": [{"method": name, "params": params} for name, params in calls]}
    ]
    (tmp_path / "md.json").write_text(json.dumps({"subsystems": stacked}))
    volume = dirty_volume("pool", disk={"path": "pool.img", "create": "32MiB"})
    config = {"caches": [cache_on_file("flash", volume)]}
    target = start_target(Served, config=config, flags=["--json", tmp_path / "md.json"])
    target.rpc("bdev_lvol_create_lvstore", bdev_name="pool", lvs_name="store", cluster_sz=MIB)
    target.stop()
    target.config["vhost"] = [{"volume": "pool", "socket": "vm.sock"}]
    for _ in range(2):
        target.restart()
        assert stores(target) == {} and not target.faults()
        assert [target.stats("pool")[kind] for kind in ("reads", "writes")] == [0, 0]
        target.stop()
    del target.config["vhost"]
    target.restart()
    assert stores(target) == {}
