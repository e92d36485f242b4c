"""SPDK's stock bdevs. Each function makes one, and returns its name."""

import os
import uuid
from pathlib import Path

from .app import App
from .units import BLOCK

FOREVER = 2**32 - 1


def _uuid(name: str) -> str:
    """The same in every run of a target, as a real device's would be."""
    return str(uuid.uuid5(uuid.NAMESPACE_OID, name))


def malloc(app: App, name: str, size_bytes: int, block_bytes: int = BLOCK) -> str:
    """A device in the target's memory."""
    size = {"block_size": block_bytes, "num_blocks": size_bytes // block_bytes}
    return str(app.rpc("bdev_malloc_create", name=name, uuid=_uuid(name), **size))


def null(app: App, name: str, size_bytes: int, block_bytes: int = BLOCK) -> str:
    """A device that stores nothing."""
    size = {"block_size": block_bytes, "num_blocks": size_bytes // block_bytes}
    return str(app.rpc("bdev_null_create", name=name, uuid=_uuid(name), **size))


def sparse_file(path: Path, size_bytes: int) -> Path:
    """Makes an empty file, unless it exists."""
    if not path.exists():
        path.touch()
        os.truncate(path, size_bytes)
    return path


def aio(app: App, name: str, path: Path, block_bytes: int = BLOCK) -> str:
    """A device on a file. It cannot unmap, so a zone on it keeps its bytes after a reset."""
    return str(app.rpc("bdev_aio_create", name=name, filename=str(path), block_size=block_bytes))


def zoned(app: App, name: str, base: str, capacity_bytes: int) -> str:
    """Zones on `base`. Their size is the capacity rounded up to a power of two."""
    blocks = capacity_bytes // app.rpc("bdev_get_bdevs", name=base)[0]["block_size"]
    zones = {"zone_capacity": blocks, "optimal_open_zones": 1}
    return str(app.rpc("bdev_zone_block_create", name=name, base_bdev=base, **zones))


def delayed(app: App, name: str, base: str, latency_us: int) -> str:
    """`base`, with each read and write delayed."""
    kinds = ("avg_read", "p99_read", "avg_write", "p99_write")
    latencies = {f"{kind}_latency": latency_us for kind in kinds}
    return str(app.rpc("bdev_delay_create", name=name, base_bdev_name=base, **latencies))


def faulty(app: App, base: str) -> str:
    """`base`, behind a bdev that `inject` can make fail."""
    app.rpc("bdev_error_create", base_name=base, uuid=_uuid(f"EE_{base}"))
    return f"EE_{base}"


def inject(app: App, bdev: str, io_type: str, count: int = FOREVER, fault: str = "failure") -> None:
    """Spoils the next `count` operations of a kind: read, write, flush, unmap or all."""
    flip = {"corrupt_offset": 100, "corrupt_value": 0xFF} if fault == "corrupt_data" else {}
    app.rpc("bdev_error_inject_error", name=bdev, io_type=io_type, error_type=fault, num=count, **flip)


def heal(app: App, bdev: str) -> None:
    """Ends every fault that `inject` began."""
    app.rpc("bdev_error_inject_error", name=bdev, io_type="clear", error_type="failure")
