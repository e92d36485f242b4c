"""What an operator, or bad luck, does to the files under a target."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

from .app import App, Argument
from .devices import sparse_file
from .units import BLOCK, MIB

SLOW = "slow"
"""The bdev that `slow_disk` makes."""


@contextlib.contextmanager
def away(path: Path) -> Iterator[None]:
    """Meanwhile the file has another name."""
    hidden = path.rename(path.with_name(f"away-{path.name}"))
    yield
    hidden.rename(path)


def swap(one: Path, other: Path) -> None:
    """Gives each of two files the other's name."""
    spare = one.rename(one.with_name("spare"))
    other.rename(one)
    spare.rename(other)


def digests(*paths: Path) -> dict[str, str]:
    """A hash of each file's content, by its name."""
    return {path.name: hashlib.sha1(path.read_bytes()).hexdigest() for path in paths}


def slow_disk(folder: Path, size_bytes: int = 8 * MIB) -> list[Argument]:
    """The flags with which a target makes the bdev SLOW on slow.img. It is quick until `slow_down`."""
    image = sparse_file(folder / "slow.img", size_bytes)
    latencies = {f"{share}_{kind}_latency": 0 for share in ("avg", "p99") for kind in ("read", "write")}
    calls = {
        "bdev_aio_create": {"name": "slow_file", "filename": str(image), "block_size": BLOCK},
        "bdev_delay_create": {"name": SLOW, "base_bdev_name": "slow_file"} | latencies,
    }
    config = [{"method": method, "params": params} for method, params in calls.items()]
    (folder / "slow.json").write_text(json.dumps({"subsystems": [{"subsystem": "bdev", "config": config}]}))
    return ["--json", folder / "slow.json"]


def slow_down(app: App, kind: str, seconds: float) -> None:
    """From now on each `read`, or each `write`, of SLOW takes this long."""
    for share in ("p99", "avg"):
        latency = {"latency_type": f"{share}_{kind}", "latency_us": round(seconds * 1e6)}
        app.rpc("bdev_delay_update_latency", delay_bdev_name=SLOW, **latency)
