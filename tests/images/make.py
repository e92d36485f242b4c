"""Has the build in $ZCACHE_BIN_DIR write the images that tests/test_images.py opens.

    PYTHONPATH=tests unshare --net --map-root-user python tests/images/make.py PREFIX

The images named `v1-*` were written by the release of commit c3584e9. They stand for caches in the
field, so none is ever replaced: a later release adds its own under another prefix.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from harness import crowded, devices, misdirection, zns
from harness.checker import Checker
from harness.guest_image import provide_kernel
from harness.image import DISK_ID, FOLDER, SUFFIX, Image, stored_blocks
from harness.relay import Relay
from harness.rig import FAULTY_DISK, FILES, FLASH_MEDIUM, Layout, Rig
from harness.target import Target
from harness.units import BLOCK, KIB, MIB
from harness.wait import wait_until

# The zones of both are long enough for a summary of two blocks.
ZONED = replace(FILES, flash_bytes=32 * MIB, zone_bytes=1536 * KIB, disk_bytes=8 * MIB, faulty=True)
ORDINARY = replace(ZONED, flash_bytes=64 * MIB, zone_bytes=None)


def create(target: Target, layout: Layout, mode: str) -> tuple[Rig, Checker]:
    """A new volume, and a connection that sends one command at a time."""
    rig = Rig(target, layout, mode=mode, disk_id=DISK_ID, sequential_cutoff_kib=0, placement="none")
    rig.create()
    return rig, rig.connect(depth=1)


def write(checker: Checker, blocks: range) -> None:
    """Writes a run of blocks."""
    checker.fill(blocks.start * BLOCK, len(blocks) * BLOCK)


def cache_clean(rig: Rig, checker: Checker, blocks: int) -> None:
    """Writes the first blocks through an empty cache, and waits until their copies outlast a kill."""
    write(checker, range(blocks))

    def all_stored() -> bool:
        checker.verify(0, blocks * BLOCK)
        stats = rig.stats()
        return bool(stats["cached_blocks"] == blocks and stats["flash_payload_bytes"] >= blocks * BLOCK)

    wait_until(all_stored, "the fills to be written")
    rig.idle_for_a_second()


def mixed(target: Target, layout: Layout, end: Callable[[Target], None]) -> Image:
    """Clean, dirty and dead copies, in sealed and open zones. The last write is not flushed."""
    rig, checker = create(target, layout, "write-through")
    cache_clean(rig, checker, 600)
    rig.set_options(mode="write-invalidate")
    write(checker, range(16))
    rig.set_options(mode="write-back")
    rig.idle_for_a_second()
    devices.inject(target, FAULTY_DISK, "write")
    write(checker, range(560, 1100))
    checker.host.flush()
    write(checker, range(1090, 1110))
    end(target)
    return Image.of(rig, cached=range(16, 1110), dirty_blocks=len(range(560, 1110)))


def outrun(target: Target) -> Image:
    """A disk that went on without its flash. One block changed, so that only the note is likely to tell."""
    rig, checker = create(target, ZONED, "write-through")
    cache_clean(rig, checker, 600)
    rig.rpc("bdev_aio_delete", name=FLASH_MEDIUM)
    write(checker, range(333, 334))
    target.kill()
    assert any(target.folder.glob("*.outrun"))
    return Image.of(rig, cached=(), dirty_blocks=0)


def crowded_index(target: Target) -> Image:
    """The dirty blocks of crowded-index.json, after a clean stop."""
    layout = replace(ZONED, flash_bytes=crowded.FLASH_BYTES, zone_bytes=MIB, disk_bytes=crowded.DISK_BYTES)
    rig, checker = create(target, layout, "write-back")
    crowded.write_blocks(checker)
    stats = rig.stats()
    target.stop()
    # A write for which the index had no room went to the disk.
    dirty = set(crowded.WRITES) - stored_blocks(rig.disk_path).keys()
    assert stats["cached_blocks"] == stats["dirty_blocks"] == len(dirty), (len(dirty), stats)
    return Image.of(rig, cached=dirty, dirty_blocks=len(dirty))


def retried_append(target: Target) -> Image:
    """A ZNS namespace with flushed writes behind a misdirected fill, after a clean stop.

    QEMU's file holds the zones at their addresses, so `zone_block` can present it.
    """
    geometry, last_writes = misdirection.GEOMETRY, range(256, 260)
    flash_bytes = geometry.zones * geometry.zone_bytes
    layout = replace(ZONED, flash_bytes=flash_bytes, zone_bytes=geometry.capacity_bytes)
    with (
        zns.blank_drives(provide_kernel(), target.folder, geometry) as (drive,),
        Relay(drive.export) as relay,
    ):
        rig = zns.ZnsRig(target, layout, relay.export, {}, disk_id=DISK_ID, **misdirection.OPTIONS)
        rig.flash_path = drive.path
        rig.create()
        checker = rig.connect(depth=1)
        misdirection.open_zone_0_for_dirty_data(rig, checker)
        devices.inject(target, FAULTY_DISK, "write")
        misdirection.refuse_a_fill(rig, checker, relay, 3 * MIB)
        scratch = range(misdirection.SCRATCH_BYTES // BLOCK)
        filled = range(3 * MIB // BLOCK, (3 * MIB + misdirection.STEP_BYTES) // BLOCK)

        def is_filled_again() -> bool:
            checker.verify(3 * MIB, misdirection.STEP_BYTES)
            return bool(rig.stats()["cached_blocks"] == len(scratch) + len(filled))

        wait_until(is_filled_again, "the refused blocks to be cached")
        rig.idle_for_a_second()
        for block in last_writes:
            checker.fill(block * BLOCK, BLOCK)
        checker.host.flush()
        dirty_blocks = rig.stats()["dirty_blocks"]
        target.stop()
        return Image.of(rig, [*scratch, *filled, *last_writes], dirty_blocks)


MAKERS: dict[str, Callable[[Target], Image]] = {
    "zoned-stopped": partial(mixed, layout=ZONED, end=Target.stop),
    "zoned-killed": partial(mixed, layout=ZONED, end=Target.kill),
    "ordinary-stopped": partial(mixed, layout=ORDINARY, end=Target.stop),
    "ordinary-killed": partial(mixed, layout=ORDINARY, end=Target.kill),
    "outrun": outrun,
    "crowded-index": crowded_index,
    "retried-append": retried_append,
}


def main() -> None:
    """Makes each image that does not exist yet."""
    parser = argparse.ArgumentParser(description="Writes the missing images of a release.")
    parser.add_argument("prefix", help="what the images' names start with, such as v1")
    prefix = parser.parse_args().prefix
    subprocess.run(["/sbin/ip", "link", "set", "lo", "up"], check=True)
    for kind, make in MAKERS.items():
        name = f"{prefix}-{kind}"
        if not (FOLDER / f"{name}{SUFFIX}").exists():
            with tempfile.TemporaryDirectory() as folder, Target(Path(folder), cores=1) as target:
                make(target).save(name)
            print(f"wrote {name}")


if __name__ == "__main__":
    main()
