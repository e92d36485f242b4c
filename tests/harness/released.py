"""All that a release left behind, in one small archive: a config, its state folder, caches and disks.

They lie in an ext4 image, which keeps the inode numbers and birth times that identify them. The state
folder names devices by their absolute paths, so the target always sees the files under PLACE.
"""

import contextlib
import io
import json
import os
import shlex
import struct
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from uuid import UUID

from .devices import sparse_file
from .image import FOLDER, SUFFIX, stored_blocks
from .served import Served, write_config
from .system import mount, with_own_mounts
from .target import free_port
from .units import BLOCK, MIB

ARCHIVES = FOLDER / "released"
PLACE = Path("/mnt/zcache")
IMAGE_BYTES = 256 * MIB
DISK_BYTES = 8 * MIB
RESERVING_HOST = UUID(int=1)
_NUMBERED_BLOCK = struct.Struct(f"<Q{BLOCK}s")


class ServedInPlace(Served):
    """A target that sees the folder `files` as PLACE, with its config and its state folder in there."""

    def __init__(self, folder: Path, files: Path, config: dict[str, Any] | None = None) -> None:
        config = config or json.loads((files / "zcache.yaml").read_text())
        config["subsystems"][0]["listeners"] = [free_port()]
        bind = f"mount -t tmpfs none {PLACE.parent}; mkdir {PLACE}"
        bind += f"; mount --bind {shlex.quote(str(files))} {PLACE}"
        super().__init__(folder, config, launcher=with_own_mounts(bind), state=PLACE / "state")
        self.files = files
        self.flags = ["--config", PLACE / "zcache.yaml"]
        self.save()

    def save(self) -> None:
        write_config(self.files, self.config)


def content(writes: list[tuple[int, int, str]]) -> bytes:
    """What a volume holds after these writes: an offset, a size and a word that is repeated."""
    data = bytearray(DISK_BYTES)
    for offset, size, word in writes:
        data[offset : offset + size] = (word.encode() * size)[:size]
    return bytes(data)


def save(name: str, image: Path, facts: dict[str, Any]) -> None:
    """Writes the archive, with no owner or time of the machine that made it."""
    blocks = b"".join(_NUMBERED_BLOCK.pack(*each) for each in stored_blocks(image).items())
    with tarfile.open(ARCHIVES / f"{name}{SUFFIX}", "w:xz", preset=9) as archive:
        for member, data in {"ext4": blocks, "facts.json": json.dumps(facts).encode()}.items():
            entry = tarfile.TarInfo(member)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))


@contextlib.contextmanager
def restored(name: str, folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Mounts an archive's files below `folder`. Yields where they are, and the facts of each volume."""
    with tarfile.open(ARCHIVES / f"{name}{SUFFIX}") as archive:
        members = {each.name: file.read() for each in archive if (file := archive.extractfile(each))}
    image = sparse_file(folder / "ext4.img", IMAGE_BYTES)
    with image.open("r+b") as device:
        for number, block in _NUMBERED_BLOCK.iter_unpack(members["ext4"]):
            os.pwrite(device.fileno(), block, number * BLOCK)
    with mount(folder / "files", "-o", "loop", image) as files:
        yield files, json.loads(members["facts.json"])
