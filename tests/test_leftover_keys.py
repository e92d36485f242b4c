"""The keys for one start act once, and do no harm while they stay in the file."""

import pytest

from harness import devices
from harness.files import SLOW, away, digests, slow_disk, slow_down, swap
from harness.rig import FILES
from harness.rpc import RpcError
from harness.served import Served, cache_on_file, dirty_volume, several_caches, several_volumes
from harness.target import free_port
from harness.tenant import Tenant
from harness.units import BLOCK, MIB
from harness.wait import wait_until


def config_with(volume=None, **cache):
    """The volume `a`, whose disk is as large as its flash."""
    volume = dirty_volume("a", disk={"path": "a.img", "create": "32MiB"}) | (volume or {})
    return several_caches(free_port(), cache_on_file("flash", volume) | cache) | {"wait_for_devices_s": 0}


def write_and_clean(target):
    tenant = Tenant(target)
    tenant.fill()
    target.ask("clean", "a")
    target.stop()
    return tenant


@pytest.mark.parametrize("is_leftover", [True, False])
def test_format_never_erases_a_disk_that_has_swapped_names_with_its_flash(
    start_target, tmp_path, is_leftover
):
    target = start_target(Served, config=config_with(format=is_leftover))
    tenant, files = write_and_clean(target), (tmp_path / "flash.img", tmp_path / "a.img")
    target.config["caches"][0]["format"] = True
    swap(*files)
    before = digests(*files)
    assert "flash.img" in target.refuse_start()
    assert digests(*files) == before
    swap(*files)
    target.start()
    tenant.verify()


def test_a_blank_disk_of_a_volume_is_not_taken_for_a_new_flash(start_target, tmp_path):
    target = start_target(Served, config=config_with())
    target.stop()
    target.config = several_caches(free_port(), cache_on_file("a", dirty_volume("b")))
    before = digests(tmp_path / "a.img")
    assert "a.img" in target.refuse_start()
    assert digests(tmp_path / "a.img") == before


@pytest.mark.parametrize("keys", [{}, {"format": True}], ids=["blank", "format"])
def test_an_rpc_does_not_format_the_disk_of_a_volume(make_rig, keys):
    rig = make_rig(FILES, cores=1)
    if keys:
        rig.connect().fill(0, MIB)
    rig.target.stop()
    rig.boot()
    before, other = digests(rig.disk_path), devices.malloc(rig.target, "ram", MIB)
    with pytest.raises(RpcError, match="volume"):
        rig.create(name="other", cache_bdev=rig.disk, backing_bdev=other, **keys)
    assert digests(rig.disk_path) == before


def test_a_leftover_format_erases_a_clean_cache_and_refuses_a_dirty_one(start_target):
    target = start_target(Served, config=config_with(format=True))
    tenant = write_and_clean(target)
    assert target.start().stats("a")["cached_blocks"] == 0
    tenant.fill()
    target.stop()
    assert "dirty data" in target.refuse_start()
    del target.config["caches"][0]["format"]
    target.restart()
    tenant.verify()


def test_format_erases_other_data_again_only_after_a_start_without_it(start_target, tmp_path):
    target = start_target(Served, config=config_with(format=True))
    tenant, flash = write_and_clean(target), tmp_path / "flash.img"
    foreign = tmp_path / "foreign.img"
    foreign.write_bytes(b"x" * 32 * MIB)
    swap(flash, foreign)
    before = digests(flash)
    assert "format" in target.refuse_start()
    assert digests(flash) == before

    swap(flash, foreign)
    target.config["caches"][0]["format"] = False
    target.restart()
    target.stop()
    swap(flash, foreign)
    target.config["caches"][0]["format"] = True
    target.restart()
    tenant.verify()


def test_accept_disk_vouches_again_only_after_a_reload_without_it(start_target, tmp_path):
    target = start_target(Served, config=config_with({"accept_disk": True}))
    tenant, disk = Tenant(target), tmp_path / "a.img"
    other = devices.sparse_file(tmp_path / "other.img", 32 * MIB)
    tenant.fill()
    target.kill()
    swap(disk, other)
    before = digests(disk)
    assert "accept_disk" in target.refuse_start()
    assert digests(disk) == before

    swap(disk, other)
    target.start().entry("a")["accept_disk"] = False
    target.reload()
    target.kill()
    swap(disk, other)
    target.entry("a")["accept_disk"] = True
    target.restart()
    tenant.verify()


def test_a_leftover_abandon_dirty_does_not_give_up_later_data(start_target, tmp_path):
    target = start_target(Served, config=config_with({"abandon_dirty": True}))
    tenant = Tenant(target)
    tenant.fill()
    target.stop()
    with away(tmp_path / "flash.img"):
        devices.sparse_file(tmp_path / "flash.img", 32 * MIB)
        assert "dirty data" in target.refuse_start()
    target.start()
    tenant.verify()


def test_abandon_dirty_spares_the_data_on_a_flash_that_can_be_reached(start_target):
    target = start_target(Served, config=config_with())
    tenant = Tenant(target)
    tenant.fill()
    target.stop()
    target.config["caches"][0]["flash"]["path"] = "next.img"
    target.entry("a")["abandon_dirty"] = True
    target.restart()
    tenant.verify()


def test_a_stop_during_a_move_back_to_an_outdated_flash_drops_only_the_outdated_data(start_target, tmp_path):
    config = config_with({"disk": {"bdev": SLOW}})
    target = start_target(Served, config=config, flags=slow_disk(tmp_path))
    volume, flash = target.entry("a"), config["caches"][0]["flash"]
    Tenant(target).fill()
    target.stop()
    with away(tmp_path / "flash.img"):
        flash["path"], volume["abandon_dirty"] = "second.img", True
        target.restart()
        volume["abandon_dirty"] = False
        target.reload()

    tenant = Tenant(target)
    with tenant.connected() as checker:
        for offset in range(0, 8 * MIB, 16 * BLOCK):
            checker.write(offset, 2 * BLOCK)
            checker.write(offset + 8 * BLOCK, BLOCK)
        checker.host.drain()
        checker.host.flush()
    flash["path"], volume["abandon_dirty"] = "flash.img", True
    slow_down(target, "write", 0.5)
    with target.reloading():
        wait_until(lambda: target.stats("a")["cleaning"], "the move's clean")
        target.stop()
    target.start()
    tenant.verify()


def test_salvage_loads_a_damaged_cache_once(start_target, tmp_path):
    target = start_target(Served, config=several_volumes(free_port(), dirty_volume("a")))

    def damage_dirty_data():
        Tenant(target).fill(4 * MIB)
        zones = target.rpc("bdev_zcache_get_zones", name="a")
        zone = next(zone for zone in zones if zone["state"] == "full" and zone["dirty_blocks"])
        zone_bytes = zone["capacity_blocks"] * BLOCK
        target.stop()
        with (tmp_path / "flash.img").open("r+b") as flash:
            flash.seek(zone["zone"] * zone_bytes)
            flash.write(b"x" * zone_bytes)

    damage_dirty_data()
    assert "set salvage" in target.refuse_start()
    target.config["caches"][0]["salvage"] = True
    target.restart()
    assert 0 < target.stats("a")["dirty_blocks"] < 4 * MIB // BLOCK

    damage_dirty_data()
    assert "given for something else" in target.refuse_start()
