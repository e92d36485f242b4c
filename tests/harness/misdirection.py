"""Steps that make SPDK's NVMe bdev send an append to the wrong zone.

That bdev overwrites an append's address with the result of its completion, also after an error, and
then retries it. The result of a failed command is zero, so the retry goes to zone 0.
"""

from typing import Any

from .checker import Checker
from .relay import Relay
from .rig import VOLUME, Rig
from .units import BLOCK, KIB
from .wait import wait_until
from .zns import Geometry

GEOMETRY = Geometry(zones=16, zone_bytes=512 * KIB, capacity_bytes=352 * KIB)
"""Small, so that zone 0 soon has its turn."""
OPTIONS = {"mode": "write-back", "placement": "none", "sequential_cutoff_kib": 0}
"""Without placement, the blocks of one read share one record."""
STEP_BYTES = 16 * BLOCK
RECORD_BLOCKS = STEP_BYTES // BLOCK + 1
"""The append of one step, which is longer than any of the journal or of a summary."""
SCRATCH_BYTES = 4 * STEP_BYTES
_MOST_STEPS = 3000


def zone_0(rig: Rig) -> Any:
    """What `bdev_zcache_get_zones` says of the first zone."""
    return rig.rpc("bdev_zcache_get_zones", name=VOLUME)[0]


def open_zone_0_for_dirty_data(rig: Rig, checker: Checker) -> None:
    """Rewrites the first SCRATCH_BYTES of the disk, until the latest write has opened zone 0."""
    for step in range(_MOST_STEPS):
        checker.fill(step * STEP_BYTES % SCRATCH_BYTES, STEP_BYTES)
        zone = zone_0(rig)
        if (zone["state"], zone["class"]) == ("open", "dirty") and zone["written_blocks"] <= RECORD_BLOCKS:
            return
        if zone["state"] == "journal":
            # Commits fill the journal, which then moves on.
            checker.host.flush()
    raise AssertionError(f"zone 0 was never opened for dirty data: {zone_0(rig)}")


def refuse_a_fill(rig: Rig, checker: Checker, relay: Relay, offset: int) -> None:
    """Reads a step of uncached blocks, and has their append refused once."""
    errors = rig.stats()["flash_errors"]
    relay.spoil("refuse", RECORD_BLOCKS)

    def has_failed() -> bool:
        # A fill may be dropped, so the read is repeated.
        checker.verify(offset, STEP_BYTES)
        return bool(rig.stats()["flash_errors"] > errors)

    wait_until(has_failed, "the fill to fail")
