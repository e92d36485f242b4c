"""A cache at rest, in one small archive: its flash, its disk, its state folder and what they must hold.

The archive is a tar file under xz. Of each device it keeps the blocks that are not zero.
"""

import errno
import io
import json
import os
import struct
import tarfile
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from . import devices
from .paths import ROOT
from .rig import Layout, Rig
from .target import Target
from .units import BLOCK

FOLDER = ROOT / "tests" / "images"
SUFFIX = ".tar.xz"
DISK_ID = "disk of an image"
"""A file's own identity is its inode, which no copy has."""
_NOTES = ("*.outrun", "*.disk")
_NUMBERED_BLOCK = struct.Struct(f"<Q{BLOCK}s")


def stored_blocks(path: Path) -> dict[int, bytes]:
    """The blocks of a sparse file that are not zero, by number."""
    blocks: dict[int, bytes] = {}
    number = 0
    with path.open("rb", buffering=0) as file:
        while True:
            try:
                number = file.seek(number * BLOCK, os.SEEK_DATA) // BLOCK
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                return blocks
            if (block := os.pread(file.fileno(), BLOCK, number * BLOCK)) != bytes(BLOCK):
                blocks[number] = block
            number += 1


@dataclass(frozen=True)
class Facts:
    """What is known of an image without reading its flash."""

    flash_bytes: int
    zone_bytes: int | None
    disk_bytes: int
    disk_modified_ns: int
    versions: list[tuple[int, int]]
    """Each block that the host wrote, and the model's version of its last write."""
    cached: list[int]
    """The blocks that must hit."""
    dirty_blocks: int


@dataclass(frozen=True)
class Image:
    """The facts, and the archive's other members by name."""

    facts: Facts
    members: dict[str, bytes]

    @classmethod
    def of(cls, rig: Rig, cached: Iterable[int], dirty_blocks: int) -> Self:
        """Takes the files of a rig whose target has ended."""
        assert not rig.target.running
        layout, folder = rig.layout, rig.target.folder
        facts = Facts(
            flash_bytes=layout.flash_bytes,
            zone_bytes=layout.zone_bytes,
            disk_bytes=layout.disk_bytes,
            disk_modified_ns=rig.disk_path.stat().st_mtime_ns,
            versions=[(block, version) for block, version in enumerate(rig.model.versions()) if version],
            cached=sorted(cached),
            dirty_blocks=dirty_blocks,
        )
        members = {note.name: note.read_bytes() for pattern in _NOTES for note in folder.glob(pattern)}
        for name, path in (("flash", rig.flash_path), ("disk", rig.disk_path)):
            members[name] = b"".join(_NUMBERED_BLOCK.pack(*each) for each in stored_blocks(path).items())
        return cls(facts, members)

    def save(self, name: str) -> None:
        """Writes the archive, with no owner, time or path of the machine that made it."""
        members = self.members | {"facts.json": json.dumps(asdict(self.facts)).encode()}
        with tarfile.open(FOLDER / f"{name}{SUFFIX}", "w:xz", preset=9) as archive:
            for member, data in members.items():
                entry = tarfile.TarInfo(member)
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))

    @classmethod
    def load(cls, name: str) -> Self:
        """Reads an archive."""
        with tarfile.open(FOLDER / f"{name}{SUFFIX}") as archive:
            members = {each.name: file.read() for each in archive if (file := archive.extractfile(each))}
        return cls(Facts(**json.loads(members.pop("facts.json"))), members)

    def restore(self, target: Target) -> Rig:
        """Puts the files in the target's folder, and returns their rig: faulty, and with no volume yet."""
        facts = self.facts
        sizes = {"flash": facts.flash_bytes, "disk": facts.disk_bytes}
        for name, data in self.members.items():
            if name not in sizes:
                (target.folder / name).write_bytes(data)
                continue
            with devices.sparse_file(target.folder / f"{name}.img", sizes[name]).open("r+b") as file:
                for number, block in _NUMBERED_BLOCK.iter_unpack(data):
                    os.pwrite(file.fileno(), block, number * BLOCK)
        # After a clean stop, any other time says that the disk was written behind the cache's back.
        os.utime(target.folder / "disk.img", ns=(facts.disk_modified_ns, facts.disk_modified_ns))
        layout = Layout(
            flash="file",
            flash_bytes=facts.flash_bytes,
            zone_bytes=facts.zone_bytes,
            disk="file",
            disk_bytes=facts.disk_bytes,
            faulty=True,
        )
        rig = Rig(target, layout, mode="write-back", disk_id=DISK_ID, sequential_cutoff_kib=0)
        for block, version in facts.versions:
            rig.model.acknowledged(range(block, block + 1), version)
        return rig
