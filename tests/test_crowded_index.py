"""Blocks whose keys crowd a few buckets of the index all come back after a load."""

from dataclasses import replace

import pytest

from harness import crowded
from harness.rig import FILES
from harness.units import BLOCK, MIB


@pytest.mark.parametrize("zone_bytes", [MIB, None], ids=["zoned", "ordinary"])
def test_every_dirty_block_finds_its_place_again(make_rig, zone_bytes):
    layout = replace(FILES, flash_bytes=crowded.FLASH_BYTES, disk_bytes=crowded.DISK_BYTES)
    rig = make_rig(replace(layout, zone_bytes=zone_bytes), cores=1, mode="write-back")
    crowded.write_blocks(rig.connect(depth=1))
    rig.target.stop()

    checker = rig.restart()
    for block in set(crowded.WRITES):
        checker.read(block * BLOCK, BLOCK)
    checker.host.drain()
