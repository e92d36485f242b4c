"""What a target says of vhost, ublk and RDMA entries, without a guest."""

import grp
import os
import socket
import stat
from pathlib import Path

import pytest

from harness.served import NQN, Served, cache_on_file, dirty_volume, refusal, write_config, zcache
from harness.target import free_port
from harness.wait import wait_until

VHOST = {"volume": "vm", "socket": "vm.sock"}
UNGUARDED = {"nqn": NQN, "volumes": ["vm"], "listeners": ["rdma://0.0.0.0"]}
RDMA = UNGUARDED | {"allow_any_host": True}
TLS_HOST = {"nqn": "nqn.2026-01.test.zcache:host", "tls_key_file": "key"}


def config(name="vm", options=None, **keys):
    return {"caches": [cache_on_file("flash", dirty_volume(name, **options or {}))]} | keys


@pytest.mark.parametrize(
    ("refused", "message"),
    [
        (config(vhost=[VHOST | {"volume": "vn"}]), "vhost[0].volume: no volume is named `vn`"),
        (config(vhost=[VHOST, VHOST]), "vm.sock is listed twice"),
        (config(vhost=[VHOST | {"socket": "s" * 108}]), "vhost[0].socket: a socket's path has at most 107"),
        (config(vhost=[VHOST | {"socket": ""}]), "vhost[0].socket: needs the path of a file"),
        (config(vhost=[VHOST], options={"write_buffer_mib": 1}), "cannot have a write buffer"),
        (config(ublk=[{"volume": "vm"}] * 2), "ublk[1].volume: `vm` is listed twice"),
        (config(ublk=[{"volume": "vm", "id": 1 << 20}]), "ublk[0].id: must be from 0"),
        (config("../a", ublk=[{"volume": "../a"}]), "`../a` cannot name a device"),
        (
            config(subsystems=[UNGUARDED]),
            "rdma://0.0.0.0:4420 can be reached from other",
        ),
        (config(subsystems=[UNGUARDED | {"hosts": [TLS_HOST]}]), "RDMA has no TLS"),
    ],
)
def test_a_bad_entry_is_refused_with_its_cause(tmp_path, refused, message):
    assert message in refusal("serve", "--check", "--config", write_config(tmp_path, refused))


def test_a_check_prints_how_to_reach_each_export_and_warns_of_a_volume_with_two(tmp_path):
    file = write_config(tmp_path, config(vhost=[VHOST], ublk=[{"volume": "vm"}], subsystems=[RDMA]))
    ran = zcache("serve", "--check", "--config", file)
    for line in (
        "nvme connect -t rdma -a ADDRESS -s 4420",
        f"path={tmp_path}/vm.sock,reconnect",
        "/dev/zcache/vm",
    ):
        assert line in ran.stdout
    assert ran.stderr.count("`vm` is exported twice") == 2
    assert 'KERNEL=="ublkb*"' in zcache("udev-rules", "--config", file).stdout


def test_a_reload_adds_and_removes_a_socket_and_takes_nothing_that_is_another_programs(
    start_target, tmp_path
):
    target, path = start_target(Served, config=config()), tmp_path / "vm.sock"
    target.config["vhost"] = [VHOST]
    path.write_text("mine")
    assert "exists and is no socket" in target.refuse_reload() and path.read_text() == "mine"
    path.unlink()
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(str(path))
        other.listen()
        assert "another program listens" in target.refuse_reload()
    assert f"volume 'vm': export as vhost socket {path}" in target.ask("reload")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "cannot have a write buffer" in refusal(
        "set", "vm", "write_buffer_mib=1", "--rpc-socket", target.socket
    )

    path.unlink()
    wait_until(path.exists, "a new socket")

    target.config["vhost"] = [VHOST | {"group": "no such group"}]
    assert "this machine has no group `no such group`" in target.refuse_reload()
    target.config["vhost"] = [VHOST | {"group": grp.getgrgid(os.getgid()).gr_name}]
    target.reload()
    assert stat.S_IMODE(path.stat().st_mode) == 0o660
    target.config["vhost"] = []
    target.save()
    assert "volume 'vm': take from vhost socket" in target.ask("reload")
    assert not path.exists() and not target.faults()
    target.ask("detach", "vm")


@pytest.mark.skipif(Path("/sys/class/misc/ublk-control").exists(), reason="this kernel has ublk")
def test_a_kernel_without_ublk_is_named_with_the_way_out(tmp_path):
    target = Served(tmp_path, config(ublk=[{"volume": "vm"}]))
    if "this kernel has no ublk" not in zcache("serve", "--check", "--config", target.config_path).stderr:
        pytest.skip("this kernel has a module for ublk")
    target.log_path.touch()
    message = target.refuse_start()
    assert "ublk[0]: this kernel has no ublk" in message and "loopback" in message
    assert not (tmp_path / "flash.img").exists()


@pytest.mark.own_network
@pytest.mark.skipif(any(Path("/sys/class/infiniband").glob("*")), reason="this machine has RDMA")
def test_an_rdma_listener_without_a_device_is_a_fault_beside_working_tcp(start_target):
    subsystem = RDMA | {"listeners": [free_port(), "rdma://0.0.0.0"]}
    target = start_target(Served, config=config(subsystems=[subsystem]))
    assert target.faults() == {("listener-down", None)} and "has no RDMA device" in target.log()
    (running,) = target.rpc("nvmf_get_subsystems", nqn=NQN)
    assert [address["trtype"] for address in running["listen_addresses"]] == ["TCP"]
