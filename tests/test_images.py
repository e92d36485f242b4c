"""Caches that an earlier release wrote open whole. tests/images/make.py says what each one holds."""

import pytest

from harness import devices
from harness.image import FOLDER, SUFFIX, Image, stored_blocks
from harness.rig import FAULTY_DISK
from harness.units import BLOCK, MIB

NAMES = sorted(path.name.removesuffix(SUFFIX) for path in FOLDER.glob(f"*{SUFFIX}"))
SWEPT_BYTES = 8 * MIB


def read_each(checker, blocks):
    for block in blocks:
        checker.read(block * BLOCK, BLOCK)
    checker.host.drain()


@pytest.mark.parametrize("name", NAMES)
def test_an_image_keeps_every_block_and_its_dirty_data_reaches_the_disk(target, name):
    image = Image.load(name)
    facts, rig = image.facts, image.restore(target)
    written = {
        block: rig.model.content(range(block, block + 1), version) for block, version in facts.versions
    }
    assert (stored_blocks(rig.disk_path) != written) == (facts.dirty_blocks > 0)
    assert rig.rpc("bdev_zcache_check", cache_bdev=rig.flash)["damage"] == []

    # The disk takes no writes, so what is dirty stays so while it is counted.
    devices.inject(target, FAULTY_DISK, "write")
    rig.create()
    loaded = rig.stats()
    assert (loaded["cached_blocks"], loaded["dirty_blocks"]) == (len(facts.cached), facts.dirty_blocks)
    checker = rig.connect()
    read_each(checker, facts.cached)
    stats = rig.stats()
    assert stats["read_hit_blocks"] == len(facts.cached)
    assert stats["backing_read_bytes"] == loaded["backing_read_bytes"]
    read_each(checker, written)
    checker.verify(0, SWEPT_BYTES)

    devices.heal(target, FAULTY_DISK)
    assert rig.clean()["dirty_blocks"] == 0
    assert stored_blocks(rig.disk_path) == written
    assert rig.stats()["checksum_errors"] == 0

    target.stop()
    read_each(rig.restart(), written)
