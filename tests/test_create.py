"""A create through SPDK's own rpc.py. A bad one is refused with its cause, and changes nothing."""

import hashlib
import json
import os
import re

import pytest

from harness import devices
from harness.rig import FILES, VOLUME, Layout
from harness.rpc import INVALID_PARAMS, RpcError
from harness.tools import rpc_py
from harness.units import GIB, KIB, MIB, TIB
from harness.wait import wait_until

MEMORY_BYTES = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
AVAILABLE = r"only (\d+) MiB of memory are available"
between_8_and_64_gib = pytest.mark.skipif(
    not 8 * GIB < MEMORY_BYTES < 64 * GIB,
    reason="the tables must fit here, and the largest write buffer must not",
)


def state(target):
    """Every bdev with its claims, the config, and how much was changed on each bdev."""
    changes = {
        bdev["name"]: (bdev["num_write_ops"], bdev["num_unmap_ops"])
        for bdev in target.rpc("bdev_get_iostat")["bdevs"]
    }
    return target.bdevs(), target.rpc("framework_get_config", name="bdev"), changes


def refused(target, arguments, causes):
    """Returns the message of a create that must fail, name each of `causes`, and change nothing."""
    before = state(target)
    ran = rpc_py(target, "bdev_zcache_create", *arguments.split())
    assert ran.returncode != 0, ran.stdout
    message = json.loads(ran.stdout.partition("response:")[2])["message"]
    assert all(re.search(cause, message) for cause in causes), message
    assert state(target) == before
    return message


BAD_CREATES = [
    ("v -c nothing -b disk", ["nothing"]),
    ("v -c flash -b nothing", ["nothing"]),
    ("v -c disk -b disk", ["disk", "same|both"]),
    ("disk -c flash -b disk", ["disk", "exists|taken|in use"]),
    ("v -c flash -b few-zones", ["few-zones", "zoned"]),
    ("v -c flash -b medium", ["medium", "claimed|in use"]),
    ("v -c medium -b disk", ["medium", "claimed|in use"]),
    ("v -c few-zones -b disk", ["few-zones", r"\b16\b"]),
    ("v -c huge-zones -b disk", ["huge-zones", "4 GiB"]),
    ("v -c tiny -b disk", ["tiny", r"\b16\b"]),
    ("v -c odd-blocks -b disk", ["odd-blocks", "512", "4096"]),
    ("v -c flash -b odd-blocks", ["odd-blocks", "512", "4096"]),
    ("v -c flash -b with-metadata", ["with-metadata", "metadata"]),
    ("v -c flash -b disk -m write-bak", ["mode", "write-bak", "write-back", "pass-through"]),
    ("v -c flash -b disk --placement hot", ["placement", "hot", "sketch", "autostream"]),
    ("v -c flash -b disk --eviction mru", ["eviction", "mru", "lfu", "fifo"]),
    ("v -c flash -b disk --admission some", ["admission", "some", "frequent"]),
    ("v -c flash -b disk --chunk-kib 3", ["chunk_kib", "power of two"]),
    ("v -c flash -b disk --sampler-kib 0", ["sampler_kib"]),
    ("v -c flash -b disk --sequential-cutoff-kib=-1", ["sequential_cutoff_kib"]),
    ("v -c flash -b disk --uuid 1234", ["uuid"]),
]


def test_each_bad_create_is_refused_and_changes_nothing(target, subtests):
    devices.zoned(target, "flash", devices.malloc(target, "medium", 32 * MIB), MIB)
    devices.malloc(target, "disk", 32 * MIB)
    devices.zoned(target, "few-zones", devices.malloc(target, "m1", 15 * MIB), MIB)
    devices.zoned(target, "huge-zones", devices.null(target, "m2", 256 * GIB), 8 * GIB)
    devices.malloc(target, "tiny", 256 * KIB)
    devices.malloc(target, "odd-blocks", 32 * MIB, 1024)
    target.rpc("bdev_malloc_create", name="with-metadata", block_size=4096, num_blocks=1024, md_size=8)
    for arguments, causes in BAD_CREATES:
        with subtests.test(arguments):
            refused(target, arguments, causes)

    assert rpc_py(target, "bdev_zcache_create", "v", "-c", "flash", "-b", "disk").stdout.strip() == "v"
    target.rpc("bdev_zcache_delete", name="v")
    target.rpc("bdev_zone_block_delete", name="few-zones")
    target.rpc("bdev_malloc_delete", name="odd-blocks")
    target.stop()


def test_an_unknown_parameter_is_refused_by_name(make_rig):
    rig = make_rig(cores=1, create=False)
    before = state(rig.target)
    with pytest.raises(RpcError, match="moed"):
        rig.create(moed="write-back")
    assert state(rig.target) == before


@pytest.mark.parametrize("zone_bytes", [MIB, None], ids=["zoned", "ordinary"])
def test_foreign_data_is_kept_unless_format_is_given(make_rig, zone_bytes):
    rig = make_rig(Layout(flash="file", zone_bytes=zone_bytes), cores=1, create=False)
    with rig.flash_path.open("r+b") as flash:
        flash.seek(1024)
        flash.write(b"the superblock of somebody's file system")
    digest = hashlib.sha256(rig.flash_path.read_bytes()).digest()
    refused(rig.target, f"v -c {rig.flash} -b {rig.disk}", [rig.flash, "format"])
    assert hashlib.sha256(rig.flash_path.read_bytes()).digest() == digest

    rig.create(format=True)
    checker = rig.connect()
    checker.fill(0, MIB)
    checker.verify(0, 2 * MIB)


@pytest.mark.skipif(MEMORY_BYTES > 32 * GIB, reason="this machine may have the memory for the largest cache")
def test_a_cache_too_large_for_the_memory_is_refused_with_its_need(target):
    devices.zoned(target, "flash", devices.null(target, "medium", 15 * TIB), 2 * GIB)
    devices.null(target, "disk", 64 * GIB)
    refused(target, "v -c flash -b disk --no-verify-checksums", ["flash", "memory", r"\d+ ?[GM]iB"])


@between_8_and_64_gib
def test_a_cache_and_a_write_buffer_that_fit_only_one_at_a_time_are_refused(target):
    """The tables of this flash take about 2 GiB, and the buffer would leave 1 GiB."""
    devices.zoned(target, "flash", devices.null(target, "medium", 512 * GIB), GIB)
    devices.null(target, "disk", 64 * GIB)
    arguments = "v -c flash -b disk --no-verify-checksums --mode write-back --write-buffer-mib"
    available_mib = int(re.search(AVAILABLE, refused(target, f"{arguments} 65536", [AVAILABLE]))[1])
    buffer_mib = (available_mib - 1024) * 20 // 21
    refused(target, f"{arguments} {buffer_mib}", ["flash", r"need 2\d\d\d MiB", "write_buffer_mib"])


@between_8_and_64_gib
def test_a_write_buffer_counts_once_the_mode_uses_it(make_rig):
    rig = make_rig(cores=1, mode="write-through", write_buffer_mib=65536)
    with pytest.raises(RpcError, match=AVAILABLE) as refusal:
        rig.set_options(mode="write-back")
    assert refusal.value.code == INVALID_PARAMS
    assert rig.stats()["mode"] == "write-through"


def test_the_devices_of_a_volume_are_claimed_until_it_is_deleted(make_rig):
    rig = make_rig(cores=1)
    target = rig.target
    assert all(target.bdevs()[name]["claimed"] for name in (rig.flash, rig.disk))
    devices.malloc(target, "other", 32 * MIB)
    for arguments, cause in [
        (f"v -c other -b {rig.disk}", rig.disk),
        (f"v -c {rig.flash} -b {rig.disk}", rig.disk),
        (f"{VOLUME} -c {rig.flash} -b other", VOLUME),
        (f"v -c {rig.flash} -b other --format", "format"),
    ]:
        refused(target, arguments, [cause])
    with pytest.raises(RpcError):
        devices.delayed(target, "second-user", rig.disk, 1)

    rig.delete()
    assert not any(target.bdevs()[name]["claimed"] for name in (rig.flash, rig.disk))
    assert VOLUME not in target.bdevs()


def test_every_method_works_through_the_plugin(make_rig):
    rig = make_rig(FILES, cores=1, create=False)

    def call(*arguments):
        ran = rpc_py(rig.target, *arguments)
        assert ran.returncode == 0, ran.stdout
        return ran.stdout

    uuid = "5a6c1f0e-3f0b-4c57-9d0e-7a1b2c3d4e5f"
    assert (
        call("bdev_zcache_create", VOLUME, "-c", rig.flash, "-b", rig.disk, "--uuid", uuid).strip() == VOLUME
    )
    assert rig.target.bdevs()[VOLUME]["uuid"] == uuid
    call("bdev_zcache_set_options", VOLUME, "--mode", "write-back")
    rig.connect().fill(0, MIB)
    call("bdev_zcache_clean", VOLUME)
    wait_until(lambda: rig.stats()["dirty_blocks"] == 0, "the clean")
    assert json.loads(call("bdev_zcache_get_stats", VOLUME))["cleaned_blocks"] == 256
    assert len(json.loads(call("bdev_zcache_get_zones", VOLUME))) == 32
    rig.target.stop()

    rig.boot()
    assert uuid in call("bdev_zcache_check", "-c", rig.flash)
    rig.create()
    call("bdev_zcache_delete", VOLUME)
    assert VOLUME not in rig.target.bdevs()


@pytest.mark.parametrize("method", ["delete", "get_stats", "get_zones", "set_options", "clean"])
def test_a_method_refuses_what_is_no_volume(target, method):
    devices.malloc(target, "plain", MIB)
    for name in ("nothing", "plain"):
        with pytest.raises(RpcError, match=name):
            target.rpc(f"bdev_zcache_{method}", name=name)
    assert "plain" in target.bdevs()
