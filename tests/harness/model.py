"""What each sector of a disk may legally hold. It outlives targets, and knows nothing of caches.

Each write has a new version, and fills a sector with a stamp of the disk's tag, the sector's number
and that version. So stale, misplaced, foreign and torn data are all told apart from the right data.
"""

import struct
from array import array
from collections.abc import Iterator

_STAMP = struct.Struct("<IIQ")
ZEROES = 0
"""The version of a sector that holds only zeroes."""


class WrongDataError(AssertionError):
    """A read returned what the sector cannot hold."""


class Model:
    """A disk that starts as zeroes. Changes to one sector must not be in flight together."""

    def __init__(self, size_bytes: int, sector_bytes: int, tag: int = 1) -> None:
        self.size_bytes = size_bytes
        self.sector_bytes = sector_bytes
        self._tag = tag
        self._versions = array("Q", bytes(8 * (size_bytes // sector_bytes)))
        self._last_version = ZEROES
        self._also_legal: dict[int, set[int]] = {}
        self._unsteady: set[int] = set()
        self._past: dict[int, set[int]] | None = None

    def cannot_unmap(self) -> None:
        """An unmap may then uncover any earlier version. Call it before the first write."""
        self._past = {}

    def sectors(self, offset: int, size: int) -> range:
        """The sectors of a range of bytes."""
        return range(offset // self.sector_bytes, (offset + size) // self.sector_bytes)

    def grow(self, size_bytes: int) -> None:
        """Adds zeroes at the end."""
        self._versions.extend(ZEROES for _ in self.sectors(0, size_bytes - self.size_bytes))
        self.size_bytes = size_bytes

    def versions(self) -> list[int]:
        """The version that each sector was last known to hold."""
        return list(self._versions)

    def new_version(self, sectors: range = range(0)) -> int:
        """A version that no write has had, for a write to `sectors`."""
        self._last_version += 1
        if self._past is not None:
            for sector in sectors:
                self._past.setdefault(sector, set()).add(self._last_version)
        return self._last_version

    def uncovered(self, sectors: range) -> Iterator[tuple[range, int]]:
        """The versions that an unmap may leave, each with its sectors."""
        yield sectors, ZEROES
        for sector in sectors:
            for version in (self._past or {}).get(sector, ()):
                yield range(sector, sector + 1), version

    def content(self, sectors: range, version: int) -> bytes:
        """What a write of `version` puts in `sectors`."""
        return b"".join(self._sector(sector, version) for sector in sectors)

    def _sector(self, sector: int, version: int) -> bytes:
        if version == ZEROES:
            return bytes(self.sector_bytes)
        return _STAMP.pack(self._tag, sector, version) * (self.sector_bytes // _STAMP.size)

    def acknowledged(self, sectors: range, version: int) -> None:
        """From now on only `version` is legal."""
        self._versions[sectors.start : sectors.stop] = array("Q", [version]) * len(sectors)
        if self._also_legal:
            for sector in sectors:
                self._also_legal.pop(sector, None)
            self._unsteady.difference_update(sectors)

    def perhaps(self, sectors: range, version: int) -> None:
        """`version` may have taken effect. The next read of each sector decides, for good."""
        for sector in sectors:
            self._also_legal.setdefault(sector, set()).add(version)

    def failed(self, sectors: range, version: int) -> None:
        """`version` is legal too, and reads may differ until the next acknowledged write."""
        self.perhaps(sectors, version)
        self._unsteady.update(sectors)

    def legal(self, sector: int) -> set[int]:
        """The versions that a read of the sector may find."""
        return {self._versions[sector], *self._also_legal.get(sector, ())}

    def check(self, offset: int, data: bytes | bytearray) -> None:
        """Raises WrongDataError unless `data` is legal at `offset`."""
        for index, sector in enumerate(self.sectors(offset, len(data))):
            found = data[index * self.sector_bytes : (index + 1) * self.sector_bytes]
            tag, place, version = _STAMP.unpack_from(found)
            legal = self.legal(sector)
            if version not in legal or found != self._sector(sector, version):
                torn = found != found[: _STAMP.size] * (self.sector_bytes // _STAMP.size)
                raise WrongDataError(
                    f"sector {sector} of disk {self._tag} must hold a version in {sorted(legal)}, "
                    f"but holds version {version} of sector {place} of disk {tag}"
                    f"{', and other bytes' if torn else ''} "
                    f"(in a read of {len(data)} bytes at {offset})"
                )
            if len(legal) > 1 and sector not in self._unsteady:
                self._versions[sector] = version
                del self._also_legal[sector]
