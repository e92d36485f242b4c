"""QEMU's drive with Flexible Data Placement."""

import json

from harness.box import FDP_ADDRESS, HANDLES, SATA_DISK, UNIT_BYTES
from harness.units import BLOCK

DRIVE = "/dev/disk/by-id/nvme-QEMU_NVMe_Ctrl_fdp"


def test_each_open_zone_fills_a_unit_of_its_own_and_the_kernel_finds_the_cache_too(box):
    box.bind(FDP_ADDRESS, "vfio-pci")
    box.configure({"pcie": FDP_ADDRESS}, {"path": SATA_DISK})
    device = box.connect()
    box.make_file_system(device)
    box.run(box.writing("file", 160, sync=True), "umount /mnt")
    box.run(f"dd if={device} of=/dev/null bs=64k skip=7000 count=20 iflag=direct status=none", "sleep 3")
    zones, stats = json.loads(box.run("zcache-rpc bdev_zcache_get_zones data")), box.stats()
    assert stats["evicted_zones"] > 0 and stats["flash_errors"] == 0
    box.run("systemctl kill --signal=KILL zcache", "systemctl stop zcache")

    box.bind(FDP_ADDRESS, "nvme")
    box.until(f"[ -e {DRIVE} ]")
    status = json.loads(box.run(f"nvme fdp status -o json {DRIVE}"))["ruhss"]
    journal, *used = (UNIT_BYTES // BLOCK - handle["ruamw"] for handle in status)
    written = [zone["written_blocks"] for zone in zones if zone["state"] == "open" and zone["written_blocks"]]
    assert journal > 0 and len(used) == HANDLES - 1 and len(written) >= 2
    assert sorted(filter(None, used)) == sorted(written)

    (report,) = json.loads(box.run(f"zcache check --json {DRIVE}"))
    assert report["zone_blocks"] * BLOCK == UNIT_BYTES and report["volumes"][0]["dirty_blocks"] > 0
    box.bind(FDP_ADDRESS, "vfio-pci")
    box.run("systemctl start zcache")
    assert box.verified_files(device) == 160
