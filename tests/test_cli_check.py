"""`zcache check`, on caches that a real target wrote."""

import errno
import json
import random
import re
from dataclasses import replace

import pytest

from harness import devices
from harness.host import Host
from harness.rig import FAULTY_DISK, FAULTY_FLASH, FILES, VOLUME, Rig
from harness.rpc import RpcError
from harness.served import Served, one_volume, refusal, write_config, zcache
from harness.target import free_port
from harness.units import BLOCK, MIB

DATA = random.Random(1).randbytes(8 * BLOCK)


def crashed_with_dirty_data(start_target, zoned=True):
    """A killed target whose disk refused to take eight dirty blocks."""
    target = start_target(cores=1)
    rig = Rig(target, replace(FILES, faulty=True, zone_bytes=MIB if zoned else None), mode="write-back")
    rig.create()
    devices.inject(target, FAULTY_DISK, "write")
    with Host(target.export(VOLUME)) as host:
        host.write(MIB, DATA, fua=True)
    flags = ["--zone-size", "1M"] if zoned else []
    target.kill()
    return rig, [rig.flash_path, *flags]


@pytest.mark.parametrize("zoned", [True, False])
def test_it_reports_dirty_data_after_a_crash_and_writes_nothing(start_target, zoned):
    rig, arguments = crashed_with_dirty_data(start_target, zoned)
    before = rig.flash_path.read_bytes()
    ran = zcache("check", *arguments)
    assert (ran.returncode, ran.stderr) == (0, "")
    assert re.search(r"volume +64 MiB +32 KiB +32 KiB", ran.stdout) and "No damage." in ran.stdout
    (report,) = json.loads(zcache("check", "--json", *arguments).stdout)
    assert [(volume["name"], volume["dirty_blocks"]) for volume in report["volumes"]] == [(VOLUME, 8)]
    assert rig.flash_path.read_bytes() == before


def test_damage_is_placed_and_told_by_the_exit_status(start_target):
    rig, arguments = crashed_with_dirty_data(start_target)
    rig.boot()
    devices.inject(rig.target, FAULTY_DISK, "write")
    rig.create()
    rig.target.stop()
    flash = rig.flash_path.read_bytes()
    third = DATA[2 * BLOCK : 3 * BLOCK]
    rig.flash_path.write_bytes(flash.replace(third, third[::-1]))

    ran = zcache("check", "--json", *arguments)
    (report,) = json.loads(ran.stdout)
    assert (ran.returncode, report["damaged"], report["damaged_dirty_blocks"]) == (3, True, 1)
    assert f"byte {MIB + 2 * BLOCK} of volume '{VOLUME}'" in zcache("check", *arguments).stdout


def test_it_checks_the_caches_of_a_config_once_the_target_has_stopped(start_target):
    target = start_target(Served, config=one_volume(free_port()))
    assert "in use by another zcache" in refusal("check", "--config", target.config_path)
    target.stop()
    ran = zcache("check", "--json", "--config", target.config_path)
    (report,) = json.loads(ran.stdout)
    assert (ran.returncode, report["zones"], report["open_zones"]) == (0, 64, 0)

    without_zones = zcache("check", target.folder / "flash.img")
    assert without_zones.returncode == 1 and "--zone-size" in without_zones.stdout


@pytest.mark.parametrize(("byte", "cause"), [(0, "is blank"), (7, "not a zcache cache")])
def test_a_device_without_a_cache_is_no_damage(tmp_path, byte, cause):
    (tmp_path / "flash").write_bytes(bytes([byte]) * 32 * MIB)
    ran = zcache("check", tmp_path / "flash")
    assert ran.returncode == 1
    assert cause in ran.stdout and "format" not in ran.stdout


def test_a_format_left_in_the_config_does_not_erase_dirty_data(tmp_path, start_target):
    rig, _ = crashed_with_dirty_data(start_target)
    before = rig.flash_path.read_bytes()
    config = one_volume(free_port())
    config["caches"][0]["format"] = True
    message = refusal("serve", "--config", write_config(tmp_path, config), "-s", tmp_path / "second.sock")
    assert "caches[0].format" in message and "32 KiB of dirty data" in message
    assert rig.flash_path.read_bytes() == before


def test_a_format_left_in_the_config_does_not_erase_a_flash_that_cannot_be_read(tmp_path, start_target):
    rig, _ = crashed_with_dirty_data(start_target, zoned=False)
    before = rig.flash_path.read_bytes()
    calls = {
        "bdev_aio_create": {"name": "file", "filename": str(rig.flash_path), "block_size": BLOCK},
        "bdev_error_create": {"base_name": "file"},
        "bdev_error_inject_error": {
            "name": "EE_file",
            "io_type": "read",
            "error_type": "failure",
            "num": 10**6,
        },
    }
    spdk_config = [{"method": method, "params": params} for method, params in calls.items()]
    spdk_json = tmp_path / "spdk.json"
    spdk_json.write_text(json.dumps({"subsystems": [{"subsystem": "bdev", "config": spdk_config}]}))
    config = one_volume(free_port())
    config["caches"][0] |= {"flash": {"bdev": "EE_file"}, "format": True}
    files = ["--config", write_config(tmp_path, config), "--json", spdk_json]
    message = refusal("serve", *files, "-s", tmp_path / "second.sock")
    assert "caches[0].format" in message and "cannot tell whether the flash holds dirty data" in message
    assert rig.flash_path.read_bytes() == before


def test_the_rpc_gives_the_kind_of_a_refusal_only_when_asked(make_rig):
    rig = make_rig(replace(FILES, faulty=True, zone_bytes=None), create=False)

    def kind():
        return rig.rpc("bdev_zcache_check", cache_bdev=rig.flash, refusal_as_result=True)["refusal"]

    assert kind() == "blank"
    with rig.flash_path.open("r+b") as flash:
        flash.write(DATA)
    assert kind() == "foreign"
    with pytest.raises(RpcError, match="not a zcache cache") as error:
        rig.rpc("bdev_zcache_check", cache_bdev=rig.flash)
    assert error.value.code == -errno.EINVAL
    devices.inject(rig.target, FAULTY_FLASH, "read")
    assert kind() == "device-failed"


def test_a_lost_journal_is_damage(start_target):
    rig, arguments = crashed_with_dirty_data(start_target)
    rig.boot()
    rig.create()
    zones = rig.rpc("bdev_zcache_get_zones", name=VOLUME)
    rig.target.stop()
    with rig.flash_path.open("r+b") as flash:
        for zone in zones:
            if zone["state"] == "journal":
                flash.seek(zone["zone"] * MIB + 2 * BLOCK)
                flash.write(b"x" * (MIB - 2 * BLOCK))
    ran = zcache("check", *arguments)
    assert ran.returncode == 3 and "cache is damaged" in ran.stdout and "format" not in ran.stdout
