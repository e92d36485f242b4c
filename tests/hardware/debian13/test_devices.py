"""SATA and SAS devices, and what Linux stacks on them."""

import pytest

from harness.box import SATA_DISK, SATA_SSD
from harness.debian_guest import ZNS_ADDRESS
from harness.deployment import CONFIG

SSD = {"path": SATA_SSD}
WRITTEN_SECTORS, DISCARDED_SECTORS = 6, 13
# scsi_debug fails every read of this sector with a medium error, once its `opts` is 2.
BAD_SECTOR = 0x1234
DIRECT = "iflag=direct status=none"


def scsi_address(box, disk):
    return box.run(f"basename $(realpath /sys/block/$(basename $(realpath {disk}))/device)")


def test_mkfs_and_fstrim_drop_dirty_data_and_the_ssd_is_trimmed(box):
    box.configure(SSD, {"path": SATA_DISK})
    trimmed = box.counted(SATA_SSD, DISCARDED_SECTORS)
    device = box.connect()
    box.run(f"mkfs.ext4 -qF {device}", f"mount {device} /mnt", "head -c 16M /dev/urandom >/mnt/file", "sync")
    dirty_blocks = box.stats()["dirty_blocks"]
    box.run("rm /mnt/file", "sync", "fstrim /mnt", "zcache status --check", "udevadm settle --timeout 20")
    assert dirty_blocks - box.stats()["dirty_blocks"] > 4000
    box.run("head -c 100M /dev/zero >/mnt/file", "sync")
    stats = box.stats()
    assert stats["evicted_zones"] > 0 and (stats["backing_errors"], stats["flash_errors"]) == (0, 0)
    assert box.counted(SATA_SSD, DISCARDED_SECTORS) > trimmed


@pytest.mark.parametrize("can_discard", [False, True])
def test_a_sas_disk_gets_a_discard_where_it_has_one_and_never_zeroes(box, can_discard):
    disk = box.sas_disk(f"lbpu={int(can_discard)}")
    box.configure(SSD, {"path": disk, "unmap": True})
    box.run(f"blkdiscard -f {box.connect()}", "zcache status --check")
    assert box.counted(disk, DISCARDED_SECTORS) == can_discard * 128 * 2048
    assert (box.counted(disk, WRITTEN_SECTORS), box.stats()["backing_errors"]) == (0, 0)


def test_a_bad_sector_is_a_medium_error_that_is_not_retried_and_spares_its_neighbours(box):
    box.configure(SSD, {"path": box.sas_disk("opts=2", "medium_error_count=1")})
    device = box.connect()
    reads = box.stats()["reads"]
    failed = box.run(f"! dd if={device} of=/dev/null bs=512 skip={BAD_SECTOR} count=1 {DIRECT} 2>&1")
    assert "No data available" in failed and box.stats()["reads"] == reads + 1
    assert "critical medium error, dev nvme" in box.run("dmesg | tail")
    for sector in set(range(BAD_SECTOR & ~7, (BAD_SECTOR | 7) + 1)) - {BAD_SECTOR}:
        box.run(f"dd if={device} of=/dev/null bs=512 skip={sector} count=1 {DIRECT}")


def test_a_flush_that_a_sas_disk_fails_reaches_fsync(box):
    disk = box.sas_disk()
    box.configure(SSD, {"path": disk})
    device = box.connect()
    write = f"dd if=/root/noise of={device} bs=4k count=1 oflag=direct status=none conv=fsync"
    box.run("zcache set data mode=write-through", write)
    errors = f"/sys/kernel/debug/scsi_debug/{scsi_address(box, disk)}/error"
    # Linux's SCSI layer retries most medium errors by itself, but not an unrecovered one.
    box.run(f"echo '2 -1 0x35 0x0 0x0 0x2 0x3 0x11 0x0' >{errors}")
    assert "Input/output error" in box.run(f"! {write} 2>&1")
    box.run(write)


STACKS = {
    "partition": ("echo , | sfdisk -q {disk}", "{disk}-part1", "true"),
    "lvm": (
        "vgcreate -q group {disk}; lvcreate -qy -l 100%FREE -n volume group",
        "/dev/group/volume",
        "lvchange -an group/volume; lvchange -ay group/volume",
    ),
    "luks": (
        "cryptsetup -q luksFormat --pbkdf pbkdf2 --pbkdf-force-iterations 1000 {disk} /root/noise; "
        "cryptsetup open -d /root/noise {disk} secret",
        "/dev/mapper/secret",
        "cryptsetup close secret; cryptsetup open -d /root/noise {disk} secret",
    ),
}


@pytest.mark.parametrize("stack", STACKS)
def test_a_pulled_device_is_missing_and_comes_back(box, stack):
    disk = box.sas_disk()
    make, path, reopen = (text.format(disk=disk) for text in STACKS[stack])
    box.run(make, "udevadm settle")
    box.configure(SSD, {"path": path})
    box.run(f"dd if=/root/noise of={box.connect()} bs=1M oflag=direct conv=fsync status=none")
    address = scsi_address(box, disk)
    box.run(f"echo 1 >/sys/bus/scsi/devices/{address}/delete")
    box.until("zcache status | grep -q disk-missing")
    box.run("sleep 5", "zcache status | grep disk-missing")
    box.run(f"echo - - - >/sys/class/scsi_host/host{address.split(':')[0]}/scan")
    box.until(f"[ -e {disk} ]")
    box.run("udevadm settle", reopen)
    box.until("zcache status --check >/dev/null")
    assert box.stats()["dirty_blocks"] == 256
    box.run(f"cmp -n 1M /root/noise {box.connect_with('true')}")


def test_host_managed_devices_are_refused_with_the_way_out(box):
    serve = f"! timeout 200 zcache serve --config {CONFIG} 2>&1"
    box.configure(SSD, {"path": box.sas_disk("zbc=managed", "zone_size_mb=4")})
    assert "host-managed" in box.run(f"zcache serve --check --config {CONFIG} 2>&1")
    assert "dm-zoned" in box.run(serve)
    box.bind(ZNS_ADDRESS, "nvme")
    try:
        drive = "/dev/disk/by-id/nvme-QEMU_NVMe_Ctrl_zns"
        box.until(f"[ -e {drive} ]")
        box.configure({"path": drive}, {"path": SATA_DISK})
        assert "`pcie`" in box.run(serve)
    finally:
        box.bind(ZNS_ADDRESS, "vfio-pci")


def test_a_degraded_array_is_a_fault_until_it_is_whole(box):
    # QEMU's AHCI controller can crash under the long reads of a rebuild, so neither leg is on it.
    leg, other = box.sas_disk(), box.run("truncate -s 64M /root/leg.img", "losetup -f --show /root/leg.img")
    box.run(f"mdadm -q --create /dev/md0 --run --assume-clean --level 1 -n 2 {other} {leg}")
    box.configure({"path": "/dev/md0"}, {"path": SATA_DISK})
    box.run("systemctl start zcache", "zcache status --check", f"mdadm /dev/md0 --fail {leg} --remove {leg}")
    box.until("zcache status | grep -q 'degraded: .*md0'")
    box.run("! zcache status --check")
    box.run(f"mdadm /dev/md0 --add {leg}")
    box.until("zcache status --check >/dev/null")


def test_the_udev_rules_keep_lvm_from_the_bare_disk_and_end_the_warning(box):
    box.run(f"echo , | sfdisk -q {SATA_DISK}", "udevadm settle", f"vgcreate -q guest {SATA_DISK}-part1")
    box.run("lvcreate -qy -l 1 -n inner guest", "udevadm settle", "vgchange -an guest")
    box.configure(SSD, {"path": box.run(f"realpath {SATA_DISK}")})
    box.run("systemctl start zcache")
    assert "LVM signature" in box.journal()

    def is_activated_by_udev():
        box.run("systemctl stop zcache", "udevadm settle", "vgchange -an guest", "rm -rf /run/lvm/*_online/*")
        box.run(f"udevadm trigger --settle --action add {SATA_DISK} {SATA_DISK}-part1", "sleep 10")
        return "guest-inner" in box.run("dmsetup ls")

    assert is_activated_by_udev()
    rules = "/etc/udev/rules.d/63-zcache.rules"
    box.run(f"zcache udev-rules >{rules}", f"udevadm verify {rules}", "udevadm control --reload")
    assert not is_activated_by_udev()
    box.run("systemctl start zcache")
    assert "signature" not in box.journal()
