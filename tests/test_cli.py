"""The commands that watch and steer a running target, and its metrics."""

import json
import re
import socket
import subprocess
import urllib.error
import urllib.request

import pytest

from harness import devices
from harness.host import Host
from harness.prometheus import promtool, scrape
from harness.rig import FAULTY_DISK, VOLUME, Layout
from harness.rpc import RpcError
from harness.served import Served, one_volume, refusal, zcache
from harness.target import free_port
from harness.tools import rpc_py
from harness.units import BLOCK, KIB, MIB
from harness.wait import wait_until

AWKWARD_NAME = 'a "b" \\ é,{c}'


def warm(target, name="volume"):
    """Reads sixteen blocks four times, so that three quarters of the reads hit."""
    with Host(target.subsystem()) as host:
        host.read(0, 16 * BLOCK)
        wait_until(lambda: target.stats(name)["cached_blocks"] == 16, "the fill")
        for _ in range(3):
            host.read(0, 16 * BLOCK)


@pytest.mark.parametrize("command", [["status"], ["clean", "v"], ["detach", "v"], ["set", "v", "mode=x"]])
def test_a_missing_target_is_named(tmp_path, command):
    assert f"no target answers at {tmp_path}/none" in refusal(*command, "-s", tmp_path / "none")


def test_status_shows_a_table_or_json(start_target):
    target = start_target(Served, config=one_volume(free_port()))
    warm(target)
    rows = [re.split(r"\s\s+", line) for line in target.ask("status").splitlines()]
    assert rows[0] == ["VOLUME", "CACHE", "DISK", "MODE", "HITS", "CACHED", "DIRTY", "STATE"]
    assert rows[1] == ["volume", "flash", "volume_disk", "write-through", "75.0%", "64 KiB", "0 B", "ok"]
    for arguments in ([], ["volume"]):
        (stats,) = json.loads(target.ask("status", "--json", *arguments))
        assert (stats["read_blocks"], stats["read_hit_blocks"]) == (64, 48)
    assert "other" in refusal("status", "other", "-s", target.socket)


def test_set_changes_options_and_names_the_valid_values(start_target):
    target = start_target(Served, config=one_volume(free_port()))
    target.ask("set", "volume", "mode=Write-Around", "sequential_cutoff_kib=2MiB")
    assert "pass-through" in refusal("set", "volume", "mode=fast", "-s", target.socket)
    assert target.stats("volume").items() >= {"mode": "write-around", "sequential_cutoff_kib": 2048}.items()


def stuck_dirty(make_rig):
    """A volume with 1 MiB of dirty data that its disk refuses."""
    rig = make_rig(Layout(disk="file", faulty=True), cores=1, mode="write-back", scratch=True)
    devices.inject(rig.target, FAULTY_DISK, "write")
    rig.connect().fill(0, MIB)
    return rig


def test_detach_keeps_a_volume_that_cannot_be_cleaned(make_rig):
    rig = stuck_dirty(make_rig)
    message = refusal("detach", VOLUME, "-s", rig.target.socket)
    assert "stays attached" in message and "256 blocks" in message
    assert "256 blocks not cleaned" in zcache("status", "-s", rig.target.socket).stdout

    devices.heal(rig.target, FAULTY_DISK)
    assert "its disk holds all of its data" in zcache("detach", VOLUME, "-s", rig.target.socket).stdout
    assert VOLUME not in rig.target.bdevs()
    rig.verify_disk()


def test_a_forced_detach_says_what_was_given_up(make_rig):
    rig = stuck_dirty(make_rig)
    assert (
        "1 MiB of dirty data was given up"
        in zcache("detach", "--force", VOLUME, "-s", rig.target.socket).stdout
    )
    assert zcache("status", "-s", rig.target.socket).stdout == "The target has no volumes.\n"


@pytest.mark.parametrize("command", ["clean", "detach"])
def test_cleaning_shows_a_progress_bar(make_rig, terminal, command):
    rig = make_rig(Layout(disk="file", disk_latency_us=300_000), cores=1, mode="write-back", scratch=True)
    rig.connect().fill(0, 2 * MIB)
    screen, _ = terminal(command, VOLUME, "-s", rig.target.socket)
    wait_until(lambda: "ended with" in screen(), "the command to end")
    assert re.search(r"Cleaning \[=+\]", screen()) and "ended with 0" in screen()
    rig.verify_disk()


def test_top_shows_rates_and_zones_and_outlasts_a_restart(start_target, terminal):
    target = start_target(Served, config=one_volume(free_port()))
    warm(target)
    assert "needs a terminal" in refusal("top", "-s", target.socket)
    screen, tmux = terminal("top", "--interval-ms", "200", "-s", target.socket)
    with Host(target.subsystem()) as host:
        row = r"volume +write-through +100\.0% +0\.0% +[1-9]\d* +[\d.]+[µm]s"
        wait_until(lambda: host.read(0, 64 * KIB) and re.search(row, screen()), "hits on the screen")
    assert all(part in screen() for part in ("IOPS", "Flash writes", "64 zones", "JJ", "██ "))

    target.kill()
    wait_until(lambda: "no target answers" in screen(), "top to miss the target")
    target.start()
    wait_until(lambda: "q quit" in screen(), "top to find the target")
    tmux("send-keys", "q")
    wait_until(lambda: "ended with 0" in screen(), "top to end")


def test_metrics_pass_promtool_and_keep_names_as_text(start_target):
    port = free_port()
    config = one_volume(free_port(), name=AWKWARD_NAME) | {"metrics": port}
    config["caches"][0]["volumes"].append({"name": "second", "disk": {"malloc": "4M"}})
    target = start_target(Served, config=config)
    warm(target, AWKWARD_NAME)
    assert f"http://127.0.0.1:{port}/metrics" in target.log()

    with (
        socket.create_connection(("127.0.0.1", port)) as malformed,
        socket.create_connection(("127.0.0.1", port)),
    ):
        malformed.sendall(b"\0\r\n\r\n")
        assert malformed.recv(100).startswith(b"HTTP/1.1 400")
        text = scrape(port)
    with pytest.raises(urllib.error.HTTPError, match="404"):
        scrape(port, "/")

    assert 'zcache_read_hit_blocks_total{volume="a \\"b\\" \\\\ é,{c}",cache="flash"} 48\n' in text
    assert 'zcache_cached_blocks{volume="second",cache="flash"} 0\n' in text
    capacity = target.stats("second")["capacity_blocks"]
    assert re.findall("^zcache_capacity_blocks(.*)", text, re.MULTILINE) == [f'{{cache="flash"}} {capacity}']
    checked = subprocess.run([promtool(), "check", "metrics"], input=text, capture_output=True, text=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


def test_the_plugin_has_every_method_and_option(target):
    methods = [method for method in target.rpc("rpc_get_methods") if "zcache" in method]
    listed = rpc_py(target, "--help").stdout
    assert len(methods) >= 8 and [method for method in methods if method not in listed] == []

    with pytest.raises(RpcError) as refused:
        target.rpc("bdev_zcache_create", name="v", cache_bdev="f", backing_bdev="d", unknown=1)
    keys = refused.value.message.split("the keys are ")[1].split(", ")
    flags = re.findall(r"--([a-z-]+)", rpc_py(target, "bdev_zcache_create", "--help").stdout)
    assert [key for key in keys if key.replace("_", "-") not in flags] == ["name"]
