"""Today's Linux as the host, in a small guest."""

from dataclasses import replace

import pytest

from harness import devices
from harness.box import RELEASE
from harness.guest import HOST_ADDRESS, Guest
from harness.guest_image import provide_kernel
from harness.rig import FILES, VOLUME
from harness.units import MIB

DEVICE = "/dev/nvme0n1"


@pytest.fixture(scope="module")
def kernel():
    return provide_kernel(RELEASE)


@pytest.mark.own_network
def test_discards_work_on_a_default_volume_and_a_failed_flush_reaches_fsync(kernel, make_rig, tmp_path):
    with Guest(kernel, tmp_path) as guest:
        rig = make_rig(
            replace(FILES, flash_bytes=32 * MIB, faulty=True), cores=1, mode="write-back", clean_after_s=3600
        )
        export = rig.target.export(VOLUME)
        address = f"transport=tcp,traddr={HOST_ADDRESS},trsvcid={export.port},nqn={export.nqn}"
        guest.run(
            f"echo {address},keep_alive_tmo=120 >/dev/nvme-fabrics",
            f"until [ -e {DEVICE} ]; do sleep 0.1; done",
        )
        guest.run(f"/sbin/mke2fs -q -t ext4 {DEVICE}", f"mount -t ext4 {DEVICE} /mnt")
        guest.run("dd if=/dev/zero of=/mnt/file bs=1M count=4 conv=fsync", "sync")
        dirty_blocks = rig.stats()["dirty_blocks"]
        guest.run("rm /mnt/file", "sync", "fstrim /mnt", "umount /mnt")
        stats = rig.stats()
        assert dirty_blocks - stats["dirty_blocks"] > 1000 and stats["backing_errors"] == 0

        rig.set_options(mode="pass-through")
        write = f"dd if=/dev/zero of={DEVICE} bs=4k count=1 conv=fsync"
        rig.clean()
        guest.run(write)
        devices.inject(rig.target, rig.disk, "flush", 1)
        assert "Input/output error" in guest.run(f"! {write}")
        guest.run(write)
