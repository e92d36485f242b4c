"""A flash that was damaged while the target was down: right data or an error, and no abort."""

import random
from dataclasses import replace

import pytest

from harness import devices
from harness.rig import FAULTY_DISK, FILES
from harness.rpc import RpcError
from harness.units import BLOCK, MIB

LAYOUT = replace(FILES, faulty=True, flash_bytes=32 * MIB, disk_bytes=8 * MIB)
DIRTY_BYTES = 3 * MIB


@pytest.fixture
def killed(make_rig):
    """A killed target, whose flash holds dirty data and whose disk holds an older version of it."""
    rig = make_rig(LAYOUT, cores=1)
    checker = rig.connect(depth=4)
    checker.fill(0, DIRTY_BYTES)
    rig.set_options(mode="write-back")
    devices.inject(rig.target, FAULTY_DISK, "write")
    checker.fill(0, DIRTY_BYTES)
    # Until the journal knows of a record, a damaged one cannot be told from a write that a crash tore.
    rig.idle_for_a_second()
    rig.zones = rig.rpc("bdev_zcache_get_zones", name="volume")
    rig.target.kill()
    return rig


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def blocks_of(image):
    return [(offset, image[offset : offset + BLOCK]) for offset in range(0, len(image), BLOCK)]


def is_payload(block):
    return block == block[:16] * (BLOCK // 16)


def test_a_damaged_dirty_block_is_an_error_until_it_is_written_again(killed):
    rig = killed
    copies = [(offset, block) for offset, block in blocks_of(rig.flash_path.read_bytes()) if any(block)]
    first_block = [(block[8:16][::-1], offset) for offset, block in copies if block[:8] == b"\1" + bytes(7)]
    overwrite(rig.flash_path, max(first_block)[1] + 2000, b"damage")

    checker = rig.restart()
    checker.tolerant = True
    checker.verify(0, DIRTY_BYTES, BLOCK)
    assert checker.failed == 1
    assert rig.clean()["clean_failed_offsets"] == [0]

    checker.tolerant = False
    checker.fill(0, BLOCK)
    rig.delete()
    rig.verify_disk()


@pytest.mark.parametrize(
    ("state", "place"),
    [("journal", 0), ("journal", -1), ("full", 0), ("full", -1), ("open", 0), ("open", 1)],
    ids=["superblock", "journal-end", "first-header", "summary", "open-zone-start", "open-zone-header"],
)
def test_damaged_metadata_gives_right_data_or_an_error(killed, state, place):
    rig = killed
    image = rig.flash_path.read_bytes()
    zones = [
        zone for zone in rig.zones if zone["state"] == state and (state == "journal" or zone["dirty_blocks"])
    ]
    assert zones
    for zone in zones:
        start = zone["zone"] * MIB
        metadata = [
            offset for offset, block in blocks_of(image[start : start + MIB]) if not is_payload(block)
        ]
        overwrite(rig.flash_path, start + metadata[place % len(metadata)], random.Random(1).randbytes(BLOCK))

    rig.boot()
    assert rig.rpc("bdev_zcache_check", cache_bdev=rig.flash)["volumes"]
    try:
        rig.create()
    except RpcError as refusal:
        assert "zone" in refusal.message
        assert rig.target.iostat("disk-medium")["bytes_written"] == 0
    else:
        checker = rig.connect()
        checker.tolerant = True
        checker.verify(0, DIRTY_BYTES, BLOCK)
        assert checker.failed < DIRTY_BYTES // BLOCK // 2
    rig.target.stop()


def test_a_check_reports_dirty_data_and_writes_nothing(killed):
    image = killed.flash_path.read_bytes()
    killed.boot()
    (volume,) = killed.rpc("bdev_zcache_check", cache_bdev=killed.flash)["volumes"]
    assert (volume["name"], volume["dirty_blocks"]) == ("volume", DIRTY_BYTES // BLOCK)
    killed.target.stop()
    assert killed.flash_path.read_bytes() == image
