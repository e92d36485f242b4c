"""A flash that is away for one start, and the blank one that takes its place."""

import json
from dataclasses import replace

import pytest

from harness import devices
from harness.checker import Checker
from harness.host import Host
from harness.model import Model
from harness.rig import FAULTY_DISK, FILES, VOLUME
from harness.rpc import RpcError
from harness.served import Served, one_volume, refusal, write_config
from harness.target import free_port
from harness.units import BLOCK, MIB


def swap_flash(rig):
    """Exchanges the flash with the one on the shelf, or else with a blank one, and starts the target."""
    shelf, hand = (rig.target.folder / name for name in ("shelf.img", "hand.img"))
    rig.flash_path.rename(hand)
    if shelf.exists():
        shelf.rename(rig.flash_path)
    hand.rename(shelf)
    rig.boot()


def dirty_rig(make_rig, end="kill"):
    """An ended target, whose flash alone holds the first MiB of its disk."""
    rig = make_rig(replace(FILES, faulty=True), cores=1, mode="write-back")
    devices.inject(rig.target, FAULTY_DISK, "write")
    rig.connect().fill(0, MIB)
    getattr(rig.target, end)()
    return rig


def killed_while_dirty(start_target):
    """A served target that was killed after writing its first MiB, with its config and its model."""
    config, model = one_volume(free_port(), mode="write-back"), Model(32 * MIB, BLOCK)
    config["wait_for_devices_s"] = 0
    target = start_target(Served, config=config)
    with Host(target.subsystem()) as host:
        Checker(host, model).fill(0, MIB)
    target.kill()
    return target, config, model


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_blank_flash_is_refused_while_the_old_one_may_be_dirty(make_rig, end):
    rig = dirty_rig(make_rig, end)
    swap_flash(rig)
    with pytest.raises(RpcError, match=r"may hold dirty data.*abandon_dirty.*\.disk"):
        rig.create(mode="write-through")
    rig.target.stop()

    swap_flash(rig)
    rig.create()
    rig.connect().verify(0, 2 * MIB)


def test_dirty_data_that_was_given_up_never_reaches_the_disk(make_rig):
    rig = dirty_rig(make_rig)
    swap_flash(rig)
    rig.create(abandon_dirty=True, mode="write-through")
    rig.model = Model(FILES.disk_bytes, BLOCK, tag=2)
    rig.connect().fill(0, MIB // 2)
    rig.target.kill()

    swap_flash(rig)
    with pytest.raises(RpcError, match=f"{MIB // BLOCK} dirty blocks on this flash are out of date"):
        rig.create(accept_disk=True)
    rig.create(abandon_dirty=True)
    rig.connect().verify(0, 2 * MIB)
    rig.delete()
    rig.verify_disk()


def test_the_clean_copies_of_a_flash_that_was_away_are_not_served(make_rig):
    rig = make_rig(FILES, cores=1)
    rig.connect(depth=4).fill(8 * MIB, 16 * MIB)
    rig.idle_for_a_second()
    rig.target.kill()
    swap_flash(rig)
    rig.create()
    rig.connect().fill(12 * MIB, BLOCK)
    rig.delete()
    rig.target.stop()

    swap_flash(rig)
    rig.create()
    assert rig.stats()["cached_blocks"] == 0
    rig.connect().verify(8 * MIB, 16 * MIB)


@pytest.mark.parametrize("way", ["format", "force", "forget"])
def test_each_way_of_giving_up_dirty_data_frees_the_disk(make_rig, way):
    rig = dirty_rig(make_rig)
    rig.boot()
    devices.inject(rig.target, FAULTY_DISK, "write")
    if way == "forget":
        rig.create(name="other", backing_bdev=devices.malloc(rig.target, "ram", 4 * MIB))
        rig.rpc("bdev_zcache_forget", name="other", volume=VOLUME)
    elif way == "force":
        rig.create()
        rig.delete(force=True)
    else:
        rig.create(name="other", backing_bdev=devices.malloc(rig.target, "ram", 4 * MIB), format=True)
    rig.target.kill()
    swap_flash(rig)
    rig.create()
    assert rig.connect().host.read(0, MIB) == bytes(MIB)


def test_a_damaged_record_is_named_and_a_lost_one_changes_nothing(make_rig):
    rig = dirty_rig(make_rig)
    (record,) = rig.target.folder.glob("*.disk")
    assert json.loads(record.read_text())["may_be_dirty"]
    record.write_text("{")
    rig.boot()
    with pytest.raises(RpcError, match=f"cannot read .*{record.name}"):
        rig.create()
    record.unlink()
    rig.create()
    rig.connect().verify(0, MIB)
    assert json.loads(record.read_text())["may_be_dirty"]


def test_a_start_without_the_flashs_file_is_refused_and_creates_nothing(start_target):
    target, _, model = killed_while_dirty(start_target)
    flash = target.folder / "flash.img"
    away = flash.rename(target.folder / "away.img")

    before = sorted(target.folder.iterdir())
    arguments = ("serve", "--config", target.config_path, "--rpc-socket", target.socket)
    message = refusal(*arguments, env=target.environment)
    assert f"{flash} is missing" in message and "abandon_dirty" in message
    assert sorted(target.folder.iterdir()) == before

    away.rename(flash)
    with Host(target.start().subsystem()) as host:
        Checker(host, model).verify(0, MIB)


def test_a_refusal_says_why_the_earlier_flash_did_not_serve(start_target, tmp_path):
    target, config, model = killed_while_dirty(start_target)
    flash = tmp_path / "flash.img"
    away = flash.rename(tmp_path / "away.img")
    config["caches"][0]["flash"]["path"] = "next.img"
    arguments = ("serve", "--config", write_config(tmp_path, config), "--rpc-socket", target.socket)

    devices.sparse_file(tmp_path / "next.img", 64 * MIB)
    tried = f"its earlier flash {flash} was tried too"
    assert f"{tried}: it does not exist" in refusal(*arguments, env=target.environment)
    flash.write_bytes(b"x" * 64 * MIB)
    assert "not a zcache cache" in refusal(*arguments, env=target.environment).partition(tried)[2]

    away.rename(flash)
    with Host(target.start().subsystem()) as host:
        Checker(host, model).verify(0, MIB)


def test_a_late_refusal_takes_back_the_files_that_the_start_made(start_target, tmp_path):
    config = one_volume(free_port(), disk={"path": "new/deep/disk.img", "create": "32MiB"})
    flash = devices.sparse_file(tmp_path / "flash.img", 64 * MIB)
    (tmp_path / "foreign.img").write_bytes(b"x" * 16 * MIB)
    second = {"name": "second", "disk": {"path": "second.img", "create": "32MiB"}}
    config["caches"].append({"name": "other", "flash": {"path": "foreign.img"}, "volumes": [second]})
    arguments = ("serve", "--config", write_config(tmp_path, config), "--rpc-socket", tmp_path / "first.sock")
    assert "not a zcache cache" in refusal(*arguments, env={"STATE_DIRECTORY": str(tmp_path)})
    assert flash.exists() and not (tmp_path / "new").exists() and not (tmp_path / "second.img").exists()

    config["caches"].pop()
    assert start_target(Served, config=config).stats("volume")["absent_volumes"] == []


def test_two_caches_may_use_one_disk_id_for_different_disks(make_rig):
    rig = make_rig(FILES, cores=1, mode="write-back", disk_id="data")
    rig.connect().fill(0, MIB)
    flash, disk = (
        devices.aio(rig.target, name, devices.sparse_file(rig.target.folder / f"{name}.img", 32 * MIB))
        for name in ("second-flash", "second-disk")
    )
    rig.create(name="second", cache_bdev=flash, backing_bdev=disk)
    rig.target.kill()
    rig.restart().verify(0, MIB)


def test_a_blank_flash_that_was_taken_back_supersedes_nothing(start_target, tmp_path):
    target, config, model = killed_while_dirty(start_target)
    # As after an upgrade, no record says that the missing flash has dirty data.
    next(tmp_path.glob("*.disk")).unlink()
    away = (tmp_path / "flash.img").rename(tmp_path / "away.img")
    (tmp_path / "foreign.img").write_bytes(b"x" * 16 * MIB)
    second = {"name": "second", "disk": {"malloc": "8MiB"}}
    config["caches"].append({"name": "other", "flash": {"path": "foreign.img"}, "volumes": [second]})
    arguments = ("serve", "--config", write_config(tmp_path, config), "--rpc-socket", target.socket)
    assert "not a zcache cache" in refusal(*arguments, env=target.environment)
    assert not list(tmp_path.glob("*.disk"))

    config["caches"].pop()
    write_config(tmp_path, config)
    away.rename(tmp_path / "flash.img")
    with Host(target.start().subsystem()) as host:
        Checker(host, model).verify(0, MIB)
