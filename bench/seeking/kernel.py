"""Linux's own caches, in a guest that serves them over NVMe/TCP. Their options are the defaults."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from harness.guest import Guest
from harness.guest_image import provide_kernel
from harness.units import KIB, MIB

SECTOR_BYTES = 512
FLASH, DISK = "/dev/vda", "/dev/vdb"
_DM_CHUNK_SECTORS = 64 * KIB // SECTOR_BYTES
_DM_METADATA_SECTORS = 4 * MIB // SECTOR_BYTES

Builder = Callable[[Guest, str, str, str], str]
"""Takes the guest, its flash and disk, and the mode. Builds a cache, and returns its device."""


def bcache(guest: Guest, flash: str, disk: str, mode: str) -> str:
    guest.run(
        # Linux refuses a flash of 512 buckets or fewer, so they are a quarter of the default size.
        f"/usr/sbin/make-bcache --bucket 128k -C {flash} -B {disk}",
        f"for device in {flash} {disk}; do echo $device >/sys/fs/bcache/register; done",
        "until grep -qs clean /sys/block/bcache0/bcache/state; do sleep 0.1; done",
        f"echo {mode.replace('-', '')} >/sys/block/bcache0/bcache/cache_mode",
        # The emulated processor makes the flash look congested, and bcache would then pass it by.
        "for limit in /sys/fs/bcache/*/congested_*_threshold_us; do echo 0 >$limit; done",
    )
    return "/dev/bcache0"


def dm_cache(guest: Guest, flash: str, disk: str, mode: str) -> str:
    flash_sectors, disk_sectors = (int(guest.run(f"blockdev --getsz {device}")) for device in (flash, disk))
    policy = f"{_DM_CHUNK_SECTORS} 1 {mode.replace('-', '')} smq 0"
    tables = {
        "metadata": f"{_DM_METADATA_SECTORS} linear {flash} 0",
        "data": f"{flash_sectors - _DM_METADATA_SECTORS} linear {flash} {_DM_METADATA_SECTORS}",
        "volume": f"{disk_sectors} cache /dev/dm-0 /dev/dm-1 {disk} {policy}",
    }
    guest.run(*(f"/sbin/dmsetup create {name} --noudevsync --table '0 {it}'" for name, it in tables.items()))
    return "/dev/dm-2"


@contextlib.contextmanager
def guest_on(folder: Path, flash: Path, disk: Path) -> Iterator[Guest]:
    """A guest whose first two drives are FLASH and DISK."""
    flags = []
    for name, path, access in [("flash", flash, "cache=unsafe"), ("disk", disk, "cache=none,aio=native")]:
        flags += ["-drive", f"if=none,format=raw,id={name},{access},file={str(path).replace(',', ',,')}"]
        flags += ["-device", f"virtio-blk-pci,drive={name}"]
    with Guest(provide_kernel(), folder, flags) as guest:
        yield guest


def written_bytes(guest: Guest, device: str) -> int:
    """What Linux has written to a drive."""
    return int(guest.run(f"cat /sys/block/{Path(device).name}/stat").split()[6]) * SECTOR_BYTES
