"""Makes the archives of this folder. Run it as root, with the build of the release whose files they hold:

    ZCACHE_BIN_DIR=RELEASE PYTHONPATH=tests python tests/images/released/make_released.py v2

The archives named `v2-*` were written by the release of commit fb8f2e8. They stand for installations in the
field, so none is ever replaced: a later release adds its own under another prefix.

| Volume | Namespace | Holds |
|---|---|---|
| dirty | 7, pinned | Dirty blocks, and a host's reservation that persists |
| partial | 1 | One dirty sector, in a block whose other sectors only the disk has |
| outrun | 3 | Copies that went stale while their flash was away, and the note that says so |
| moving | 40, pinned | Dirty blocks on `old.img`, although the config names `new.img` |

The number 2 was that of a volume that has left the config.

In PREFIX-killed the disks are known by their inodes and birth times, and the target was killed during the
move. In PREFIX-stopped each disk has a `disk_id`, no volume moves, and the target was stopped.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from harness.files import away
from harness.host import Host
from harness.released import IMAGE_BYTES, RESERVING_HOST, ServedInPlace, content, save
from harness.served import cache_on_file, dirty_volume, several_caches, volume_on_file
from harness.system import ext4_image, mount, run
from harness.units import BLOCK, KIB, MIB
from harness.wait import wait_until

PINS = {"dirty": 7, "moving": 40}


def first_config(is_killed: bool) -> dict[str, Any]:
    partial = dirty_volume("partial")
    partial["disk"]["block_size"] = 512
    caches = [
        cache_on_file("zoned", dirty_volume("dirty"), partial, volume_on_file("gone")),
        cache_on_file("lost", volume_on_file("outrun")),
    ]
    caches[0]["flash"]["zone_size"] = "1MiB"
    if is_killed:
        caches.append(cache_on_file("old", dirty_volume("moving")))
    else:
        for volume in (volume for cache in caches for volume in cache["volumes"]):
            volume["disk_id"] = f"disk of {volume['name']}"
    config = several_caches(0, *caches)
    exports = config["subsystems"][0]["volumes"]
    exports[:] = [{"name": name, "nsid": PINS[name]} if name in PINS else name for name in exports]
    return config


def live(target: ServedInPlace, is_killed: bool) -> dict[str, Any]:
    """Gives the volumes their past, ends the target, and returns their facts."""
    target.take_out("gone")
    target.reload()
    facts: dict[str, Any] = {
        name: {"nsid": nsid, "uuid": target.stats(name)["uuid"], "writes": []}
        for name, nsid in target.namespaces().items()
    }

    def write(name: str, offset: int, size: int, word: str) -> None:
        facts[name]["writes"].append((offset, size, word))
        with Host(target.subsystem(), namespace=facts[name]["nsid"]) as host:
            host.write(offset, content(facts[name]["writes"])[offset : offset + size])
            host.flush()

    for offset in range(0, 4 * MIB, MIB):
        for name in facts.keys() & PINS.keys():
            write(name, offset + BLOCK, 64 * KIB, f"{name} at {offset}. ")
    with Host(target.subsystem(), namespace=PINS["dirty"], host_id=RESERVING_HOST) as host:
        host.reserve(0x5EED, persist=True)

    target.ask("set", "partial", "mode=pass-through")
    write("partial", MIB, BLOCK, "on the disk. ")
    target.ask("set", "partial", "mode=write-back")
    write("partial", MIB + 1024, 512, "one sector. ")

    # With so many copies, a load's comparison with the disk misses the stale one. Only the note tells.
    for offset in range(0, 2 * MIB, 64 * KIB):
        write("outrun", 5 * MIB + offset, 64 * KIB, "old.")
    wait_until(lambda: target.stats("outrun")["flash_payload_bytes"] == 2 * MIB, "the copies")
    target.stop()
    assert target.start().stats("outrun")["cached_blocks"] == 2 * MIB // BLOCK
    with away(target.files / "lost.img"):
        del target.config["caches"][1]["flash"]["create"]
        target.reload()
        target.rpc("bdev_aio_delete", name="lost")
        wait_until(lambda: ("flash-missing", None) in target.faults(), "the fault")
        write("outrun", 6 * MIB + 9 * BLOCK, BLOCK, "new.")
        for name in facts:
            facts[name]["dirty_blocks"] = target.stats(name)["dirty_blocks"]
        if is_killed:
            kill_during_a_move(target)
        else:
            target.stop()
    assert list(target.files.glob("state/*.outrun"))
    return facts


def kill_during_a_move(target: ServedInPlace) -> None:
    """The disk takes no writes meanwhile, so all dirty blocks stay on the old flash."""
    run("chattr", "+i", target.files / "moving.img")
    target.config["caches"][2]["flash"]["path"] = "new.img"
    with target.reloading() as reload:
        # The clean gives up within milliseconds of its first write, so this does not sleep.
        while "a request to 'moving_disk'" not in target.log():
            assert reload.poll() is None
        target.kill()
    assert "cannot move" not in target.log(), "the kill came too late; run this again"
    run("chattr", "-i", target.files / "moving.img")
    homes = [json.loads(home.read_text()) for home in target.files.glob("state/*.home")]
    assert [len(home["flashes"]) for home in homes if home["volume"] == "moving"] == [2]


def make(name: str, is_killed: bool) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        image = ext4_image(Path(scratch, "ext4.img"), IMAGE_BYTES)
        with (
            mount(Path(scratch, "files"), "-o", "loop,discard", image) as files,
            ServedInPlace(Path(scratch), files, first_config(is_killed)) as target,
        ):
            facts = live(target, is_killed)
        # ext4 notes where it was last mounted.
        run("tune2fs", "-M", "", image)
        run("e2fsck", "-fn", image)
        assert scratch.encode() not in image.read_bytes()
        save(name, image, facts)


if __name__ == "__main__":
    make(f"{sys.argv[1]}-killed", is_killed=True)
    make(f"{sys.argv[1]}-stopped", is_killed=False)
