"""A refusal is the same through every door, has a kind, and gives only advice that helps."""

import shlex

import pytest

from harness import devices
from harness.paths import built
from harness.rig import FILES, VOLUME, Layout
from harness.rpc import RpcError
from harness.served import Served, one_volume, refusal
from harness.system import needs_root, run, with_own_mounts
from harness.target import free_port
from harness.units import MIB


def test_set_refuses_write_back_on_a_flash_in_memory_as_the_file_does(start_target):
    config = one_volume(free_port())
    config["caches"][0]["flash"] = {"malloc": "32MiB"}
    target = start_target(Served, config=config)
    for mode in ("write-back", "write-only"):
        target.entry("volume")["mode"] = mode
        assert "dirty data" in target.refuse_reload()
        assert "dirty data" in refusal("set", "volume", f"mode={mode}", "-s", target.socket)
    assert target.stats("volume")["mode"] == "write-through"


def test_no_create_puts_a_lasting_disks_dirty_data_in_memory(make_rig):
    rig = make_rig(Layout(disk="file"), cores=1, create=False)
    with pytest.raises(RpcError, match="dirty data"):
        rig.create(mode="write-back")
    rig.create()
    with pytest.raises(RpcError, match="dirty data"):
        rig.set_options(mode="write-back")


def test_no_move_puts_a_lasting_disks_dirty_data_in_memory(make_rig):
    rig = make_rig(FILES, cores=1, mode="write-back")
    with pytest.raises(RpcError, match="dirty data"):
        rig.rpc("bdev_zcache_move", name=VOLUME, cache_bdev=devices.malloc(rig.target, "ram", 32 * MIB))
    assert rig.stats()["cache_bdev"] == rig.flash


def test_every_method_can_return_its_refusal_as_a_result(target):
    wrong = {
        "create": {"name": "nothing", "cache_bdev": "nothing", "backing_bdev": "nothing either"},
        "move": {"name": "nothing", "cache_bdev": "nothing"},
        "forget": {"name": "nothing", "volume": "nothing either"},
        "check": {"cache_bdev": "nothing"},
    }
    methods = {method for method in target.rpc("rpc_get_methods") if method.startswith("bdev_zcache_")}
    for method in sorted(methods - {"bdev_zcache_get_faults"}):
        params = wrong.get(method.removeprefix("bdev_zcache_"), {"name": "nothing"})
        with pytest.raises(RpcError) as refused:
            target.rpc(method, **params)
        result = target.rpc(method, **params, refusal_as_result=True)
        assert result.keys() == {"refusal", "message"} and result["refusal"], method
        assert result["message"] == refused.value.message
    for method in ("bdev_zcache_get_faults", "bdev_zcache_get_stats"):
        assert target.rpc(method, refusal_as_result=True) == []


def test_a_detach_of_a_volume_that_is_gone_says_only_that(target):
    message = refusal("detach", "former", "-s", target.socket)
    assert "former" in message and "force" not in message and "stays" not in message


@needs_root
def test_status_finds_the_socket_that_the_packages_file_names(start_target, monkeypatch):
    target = start_target(Served, config=one_volume(free_port(), name="found"))
    target.config["rpc_socket"] = str(target.socket)
    target.save()
    monkeypatch.delenv("ZCACHE_RPC_SOCKET", raising=False)
    script = "mount -t tmpfs none /var/tmp; mount -t tmpfs none /etc; mkdir /etc/zcache"
    script += f"; cp {shlex.quote(str(target.config_path))} /etc/zcache/zcache.yaml"
    assert "found" in run(*with_own_mounts(script), built("zcache"), "status")
