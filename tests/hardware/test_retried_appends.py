"""SPDK retries a failed append into zone 0. On QEMU's ZNS namespace, that must lose no write."""

import itertools
from dataclasses import replace
from functools import partial

import pytest

from harness import zns
from harness.checker import Mix
from harness.guest_image import provide_kernel
from harness.misdirection import (
    GEOMETRY,
    OPTIONS,
    RECORD_BLOCKS,
    SCRATCH_BYTES,
    STEP_BYTES,
    open_zone_0_for_dirty_data,
    refuse_a_fill,
    zone_0,
)
from harness.relay import Append, Relay
from harness.rig import FILES
from harness.units import BLOCK, MIB
from harness.wait import wait_until

pytestmark = pytest.mark.own_network

LAYOUT = replace(FILES, disk_bytes=4 * MIB)
RETRIES = {"default": {}, "endless": {"bdev_retry_count": -1}, "no": {"bdev_retry_count": 0}}


@pytest.fixture(scope="module")
def kernel():
    return provide_kernel()


def write_until_zone_0_is_sealed(rig, checker):
    """Until its seal a load searches the zone. Short records leave the most behind a misplaced long one."""
    offsets = iter(range(MIB, 2 * MIB, BLOCK))
    while zone_0(rig)["state"] == "open" and (offset := next(offsets, None)):
        checker.fill(offset, BLOCK)
    wait_until(lambda: zone_0(rig)["state"] != "open", "zone 0 to be sealed")


def refused_fill(rig, relay, end):
    checker = rig.connect()
    open_zone_0_for_dirty_data(rig, checker)
    earlier = len(relay.appends)
    refuse_a_fill(rig, checker, relay, 3 * MIB)
    was_misdirected = Append(0, RECORD_BLOCKS) in relay.appends[earlier:]
    assert was_misdirected == (rig.nvme_options != RETRIES["no"])

    if end == "stop":
        checker.fill(MIB, 4 * BLOCK, step=BLOCK)
    else:
        write_until_zone_0_is_sealed(rig, checker)
    checker.host.flush()
    getattr(rig.target, end)()


def dropped_connections(rig, relay):
    # The first drop is aimed, so that a long record lands twice in a zone that goes on taking writes.
    checker = rig.connect(depth=8)
    open_zone_0_for_dirty_data(rig, checker)
    relay.spoil("cut", RECORD_BLOCKS)
    checker.fill(SCRATCH_BYTES, STEP_BYTES)
    assert relay.faults == 1
    write_until_zone_0_is_sealed(rig, checker)

    # The load keeps below those writes, or it could replace one that was lost.
    with checker.load(Mix(read=20, write=75, span_bytes=MIB)) as advance:
        for drops in range(2, 6):
            relay.spoil("cut")
            wait_until(lambda drops=drops: relay.faults == drops, "the connection to drop")
            advance(50)
    checker.host.flush()
    rig.target.kill()


def test_no_flushed_write_is_lost(kernel, start_target, tmp_path, subtests):
    scenarios = {
        f"a refused fill, {retries} retries, {end}": (partial(refused_fill, end=end), RETRIES[retries])
        for retries, end in itertools.product(RETRIES, ["stop", "kill"])
    } | {"dropped connections": (dropped_connections, RETRIES["default"])}

    with zns.blank_drives(kernel, tmp_path, GEOMETRY, len(scenarios)) as drives:
        for (name, (scenario, nvme_options)), drive in zip(scenarios.items(), drives, strict=True):
            with subtests.test(name), Relay(drive.export) as relay:
                rig = zns.ZnsRig(start_target(cores=1), LAYOUT, relay.export, nvme_options, **OPTIONS)
                try:
                    rig.create()
                    scenario(rig, relay)
                    rig.restart().verify()
                    rig.delete()
                    rig.verify_disk()
                finally:
                    rig.disconnect()
                    rig.target.kill()
