"""The YAML file: how it may be saved, and how it is refused."""

import codecs
import json
import os
import socket
import subprocess
import uuid

import pytest

from harness.host import Host
from harness.paths import ROOT, install_packages
from harness.served import NQN, Served, one_volume, refusal, write_config, zcache
from harness.target import Export, free_port
from harness.units import BLOCK, MIB

GOOD = """\
caches:
  - name: flash
    flash:
      path: flash.img
      create: 64MiB
      zone_size: 1MiB
    eviction: lru
    volumes:
      - name: données
        disk:
          path: disk.img
          create: 8GiB
        mode: write-back
        sequential_cutoff_kib: 8192
subsystems:
  - nqn: nqn.2026-01.test.zcache:a
    volumes: [données]
    listeners: [127.0.0.1:4420]
"""


def check(tmp_path, content):
    path = tmp_path / "zcache.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return zcache("serve", "--check", "--config", path)


@pytest.mark.parametrize(
    "saved",
    [
        GOOD,
        codecs.BOM_UTF8 + GOOD.encode(),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + GOOD.encode("utf-16-be"),
        GOOD.encode("utf-16-le"),
        "---\n" + GOOD.replace("\n", "  \n\n"),
        GOOD.replace("8GiB", "8G"),
        GOOD.replace("8GiB", "8 gib"),
        GOOD.replace("8GiB", "8589934592"),
        GOOD.replace("write-back", "Write-Back"),
        GOOD.replace("8192", "8MiB"),
        GOOD.replace("127.0.0.1:4420", "4420"),
    ],
    ids=range(13),
)
def test_every_way_to_save_a_file_means_the_same(tmp_path, saved):
    ran = check(tmp_path, saved)
    assert (ran.returncode, ran.stderr) == (0, "")
    assert ran.stdout.splitlines() == [
        f"cache flash: {tmp_path}/flash.img, 64 MiB, in zones of 1 MiB",
        f'  volume données: {tmp_path}/disk.img, 8 GiB {{"mode":"write-back","sequential_cutoff_kib":8192}}',
        "nvme connect -t tcp -a 127.0.0.1 -s 4420 -n nqn.2026-01.test.zcache:a --reconnect-delay 1",
        "The config is valid.",
    ]
    assert os.listdir(tmp_path) == ["zcache.yaml"]


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("caches:", "cashes:", 1, ["`cashes`", "did you mean `caches`?"]),
        ("    flash:", "    flsah:", 3, ["caches[0].flsah", "did you mean `flash`?"]),
        ("zone_size", "zone-size", 6, ["caches[0].flash", "did you mean `zone_size`?"]),
        ("mode:", "Mode:", 13, ["caches[0].volumes[0].Mode", "did you mean `mode`?"]),
        ("write-back", "writeback", 13, ["volumes[0].mode", "`pass-through`", "did you mean `write-back`?"]),
        ("eviction: lru", "eviction: mru", 7, ["caches[0].eviction", "`lfu`, `lru`, `fifo`, `random`"]),
        ("eviction: lru", "chunk_kib: 3", 7, ["caches[0].chunk_kib", "a power of two"]),
        ("eviction: lru", "name: again", 7, ["`name` is given twice"]),
        ("eviction: lru", "<<: {eviction: lru}", 7, ["merge keys"]),
        ("    eviction", "\teviction", 7, ["not tabs"]),
        ("create: 8GiB", "create:", 12, ["disk.create", "the value is empty"]),
        ("mode: ", "mode:\N{NO-BREAK SPACE}", 13, ["no-break"]),
        ("mode: write-back", "write_buffer_age_ms: 1", 13, ["volumes[0].write_buffer_age_ms", "from 100"]),
        ("mode: write-back", "disk_id: ''", 13, ["volumes[0].disk_id", "1 to 255 bytes"]),
        ("mode: write-back", f"uuid: {uuid.UUID(int=0)}", 13, ["volumes[0].uuid", "all zeros"]),
        ("8192", "-1", 14, ["sequential_cutoff_kib", "a whole number"]),
        ("8GiB", "eight", 12, ["disk.create", "eight"]),
        ("8GiB", "8", 12, ["disk.create", "multiple of 4 KiB"]),
        ("create: 8GiB", "pcie: 0000:03:00.0", 10, ["volumes[0].disk", "exactly one of"]),
        ("create: 8GiB", "zone_size: 1M", 12, ["only a flash has zones"]),
        ("create: 8GiB", "block_size: 520", 12, ["512 or 4096"]),
        ("path: disk.img", "path: flash.img", 10, ["the same device as caches[0].flash"]),
        ("name: flash", "name: données", 9, ["volumes[0].name", "named `données` too"]),
        ("path: flash.img\n      create", "\n      malloc", 13, ["loses its dirty data"]),
        ("path: flash.img\n      create", "\n      null_device", 5, ["verify_checksums: false"]),
        ("[données]", "[donnees]", 17, ["subsystems[0].volumes[0]", "did you mean `données`?"]),
        ("[données]", "[données, données]", 17, ["exported twice"]),
        ("nqn.2026-01.test.zcache:a", "storage", 16, ["subsystems[0].nqn", "is no NQN"]),
        ("127.0.0.1:4420", "storage:4420", 18, ["listeners[0]", "is no address"]),
        ("    listeners: [127.0.0.1:4420]\n", "", 16, ["missing key `listeners`"]),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_key(tmp_path, old, new, line, words):
    path = tmp_path / "zcache.yaml"
    path.write_text(GOOD.replace(old, new))
    message = refusal("serve", "--config", path, "--rpc-socket", tmp_path / "rpc.sock")
    for word in [f"{path}:{line}: ", *words]:
        assert word in message
    assert os.listdir(tmp_path) == ["zcache.yaml"]


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 30}]\n" for n in range(1, 12))
UNREADABLE = {
    "larger than the limit": GOOD + "#" * MIB,
    "aliases expanded": LAUGHS,
    "1 MiB of text": f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 10_000}]",
    "the file is empty": "# nothing yet\n",
    "brackets": "[" * 200_000,
    "deeper than 16": "- " * 100_000,
    "nests deeper": "a: &a [*a]",
    "line 9 is neither UTF-8": GOOD.encode("latin-1"),
    "more than one document": f"{GOOD}---\n{GOOD}",
}


@pytest.mark.parametrize("cause", UNREADABLE)
def test_a_file_that_cannot_be_read_whole_is_refused(tmp_path, cause):
    ran = check(tmp_path, UNREADABLE[cause])
    assert ran.returncode == 1
    assert cause in ran.stderr


@pytest.mark.parametrize("example", sorted((ROOT / "conf").iterdir()), ids=lambda path: path.name)
def test_every_example_loads(example):
    ran = zcache("serve", "--check", "--config", example)
    assert ran.returncode == 0, ran.stderr
    assert "nvme connect" in ran.stdout


def test_check_warns_of_what_this_machine_lacks(tmp_path):
    ran = check(tmp_path, GOOD.replace("          create: 8GiB\n", ""))
    assert f"zcache.yaml:11: caches[0].volumes[0].disk.path: {tmp_path}/disk.img does not exist" in ran.stderr
    assert "cannot be served on this machine" in ran.stdout


def refused(folder, config, *flags):
    path = write_config(folder, config)
    return refusal("serve", "--config", path, "--rpc-socket", folder / "other.sock", *flags)


@pytest.mark.parametrize(("path", "cause"), [("gone", "does not exist"), (".", "neither a file nor")])
def test_a_path_that_is_no_device_is_refused_before_any_file_is_made(tmp_path, path, cause):
    assert cause in refused(tmp_path, one_volume(free_port(), disk={"path": path}))
    assert not (tmp_path / "flash.img").exists()


def test_two_names_of_one_file_are_refused(tmp_path):
    (tmp_path / "flash.img").write_bytes(bytes(MIB))
    (tmp_path / "link").symlink_to("flash.img")
    assert "is the same device as" in refused(tmp_path, one_volume(free_port(), disk={"path": "link"}))


def test_what_another_target_uses_is_refused(tmp_path, start_target):
    first = start_target(Served, config=one_volume(free_port()))
    other = tmp_path / "other"
    other.mkdir()
    taken = one_volume(free_port(), disk={"path": str(tmp_path / "disk.img")})
    assert "disk.img is in use by another zcache" in refused(other, taken)
    assert "another target listens on" in refusal("serve", "--rpc-socket", first.socket)
    assert "Address already in use" in refused(other, one_volume(first.subsystem().port))
    assert not list(other.glob("*.img"))
    assert first.stats("volume")["name"] == "volume"


def test_a_mounted_disk_is_refused(tmp_path):
    install_packages("e2fsprogs", "mount")
    image, folder = tmp_path / "disk.img", tmp_path / "mounted"
    folder.mkdir()
    subprocess.run(["/sbin/mkfs.ext4", "-q", image, "16M"], check=True, capture_output=True)
    mounted = subprocess.run(["mount", "-o", "loop", image, folder], capture_output=True, text=True)
    if mounted.returncode:
        pytest.skip(f"this user cannot mount a loop device: {mounted.stderr}")
    try:
        device = subprocess.check_output(["findmnt", "-no", "SOURCE", folder], text=True).strip()
        assert f"is mounted on {folder}" in refused(tmp_path, one_volume(free_port(), disk={"path": device}))
        assert f"is in use as {device}" in refused(tmp_path, one_volume(free_port()))
    finally:
        subprocess.run(["umount", folder], check=True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--cores", "1000"], "--cores: core 1000 cannot be used"),
        (["--memory", "4096"], "needs at least 512 MiB"),
        (["--memory", "900TiB"], "more than this machine's"),
    ],
)
def test_what_the_machine_cannot_give_is_refused(tmp_path, flags, cause):
    assert cause in refused(tmp_path, one_volume(free_port()), *flags)


def test_foreign_data_on_the_flash_is_kept_unless_format_is_set(tmp_path, start_target):
    foreign = b"precious" * (8 * MIB)
    (tmp_path / "flash.img").write_bytes(foreign)
    config = one_volume(free_port())
    message = refused(tmp_path, config)
    assert "caches[0].volumes[0]" in message and "format" in message
    assert (tmp_path / "flash.img").read_bytes() == foreign
    config["caches"][0]["format"] = True
    assert start_target(Served, config=config).stats("volume")["cached_blocks"] == 0


def test_several_caches_volumes_subsystems_and_listeners(start_target):
    def volume(name, mib):
        return {"name": name, "disk": {"malloc": f"{mib}M"}}

    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        first, second = held.getsockname()[1], free_port()
    config = {
        "cores": [1000],
        "caches": [
            {"name": "zoned", "flash": {"malloc": "32M", "zone_size": "1M"}, "eviction": "fifo"}
            | {"volumes": [volume("a", 8), volume("b", 12) | {"mode": "write-around"}]},
            {"name": "plain", "flash": {"malloc": "64M"}, "volumes": [volume("c", 16)]},
        ],
        "subsystems": [
            {"nqn": f"{NQN}1", "volumes": ["b", "a"], "listeners": [first, second]},
            {"nqn": f"{NQN}2", "volumes": ["c"], "listeners": [second]},
        ],
    }
    # The harness passes --cores, which overrides the file's.
    target = start_target(Served, config=config)
    for port, nqn, mib in [(first, f"{NQN}1", 12), (second, f"{NQN}1", 12), (second, f"{NQN}2", 16)]:
        assert f"nvme connect -t tcp -a 127.0.0.1 -s {port} -n {nqn} --reconnect-delay 1\n" in target.log()
        with Host(Export(port, nqn)) as host:
            assert host.size_bytes == mib * MIB
            host.write(0, bytes([mib]) * BLOCK)
            assert host.read(0, BLOCK) == bytes([mib]) * BLOCK
    found = {
        s["name"]: (s["cache_bdev"], s["mode"], s["eviction"])
        for s in json.loads(target.ask("status", "--json"))
    }
    assert found == {
        "a": ("zoned", "write-through", "fifo"),
        "b": ("zoned", "write-around", "fifo"),
        "c": ("plain", "write-through", "lfu"),
    }


def nvme_options(target):
    calls = target.rpc("framework_get_config", name="bdev")
    return next(call["params"] for call in calls if call["method"] == "bdev_nvme_set_options")


def test_an_empty_target_sends_flushes_to_nvme_drives(target):
    assert nvme_options(target)["enable_flush"] is True


def test_a_json_config_can_make_the_disk_and_cannot_turn_flushes_off(tmp_path, start_target):
    calls = [
        {"method": "bdev_nvme_set_options", "params": {"enable_flush": False, "bdev_retry_count": 7}},
        {"method": "bdev_malloc_create", "params": {"name": "base", "block_size": 512, "num_blocks": 8192}},
        {"method": "bdev_passthru_create", "params": {"name": "other", "base_bdev_name": "base"}},
    ]
    spdk_json = tmp_path / "spdk.json"
    spdk_json.write_text(json.dumps({"subsystems": [{"subsystem": "bdev", "config": calls}]}), "utf-16")
    config = one_volume(free_port(), disk={"bdev": "other"})
    assert "no bdev is named `other`" in refused(tmp_path, config)

    target = start_target(Served, config=config, flags=["--json", spdk_json])
    assert nvme_options(target).items() >= {"enable_flush": True, "bdev_retry_count": 7}.items()
    with Host(target.subsystem()) as host:
        host.write(512, b"x" * 512)
        assert host.read(0, 1024) == bytes(512) + b"x" * 512
    assert target.iostat("base")["bytes_written"] == 512
