"""Linux under QEMU, once as a ZNS drive and once as the host. Each test has its own network."""

import subprocess
from dataclasses import replace

import pytest

from harness import devices, zns
from harness.checker import Checker, Mix
from harness.guest import HOST_ADDRESS, Guest
from harness.guest_image import provide_kernel
from harness.host import Host
from harness.model import Model
from harness.rig import FILES, VOLUME
from harness.units import BLOCK, KIB, MIB
from harness.wait import wait_until

pytestmark = pytest.mark.own_network

GEOMETRY = zns.Geometry(zones=32, zone_bytes=MIB, capacity_bytes=704 * KIB)


@pytest.fixture(scope="module")
def kernel():
    return provide_kernel()


def test_a_real_zns_namespace_is_filled_many_times_between_kills(kernel, start_target, tmp_path):
    disk = devices.sparse_file(tmp_path / "disk.img", 32 * MIB)
    model, recovered_dirty = Model(32 * MIB, BLOCK), 0
    flash_bytes = GEOMETRY.zones * GEOMETRY.capacity_bytes
    with zns.blank_drives(kernel, tmp_path, GEOMETRY) as (drive,):
        target = start_target(cores=1)

        def create():
            flash = zns.attach(target, drive.export)
            assert target.bdevs()[flash]["zoned"]
            names = {"name": VOLUME, "cache_bdev": flash, "backing_bdev": devices.aio(target, "disk", disk)}
            target.rpc("bdev_zcache_create", mode="write-back", sequential_cutoff_kib=0, **names)
            return Host(target.export(VOLUME))

        # More kills than active zones: any that a crash left active for good would use up the limit.
        for seed in range(zns.ACTIVE_ZONES + 2):
            with create() as host:
                recovered_dirty += target.stats(VOLUME)["dirty_blocks"]
                checker = Checker(host, model, seed=seed)
                checker.tolerant = True
                with checker.load(Mix(write=100, most_bytes=128 * KIB)):
                    wait_until(lambda: target.stats(VOLUME)["flash_write_bytes"] > flash_bytes / 4, "writes")
                    stats = target.stats(VOLUME)
                    target.kill()
            assert (checker.failed, stats["flash_errors"], stats["retired_zones"]) == (0, 0, 0)
            target.start()

        (recorded,) = target.rpc("bdev_zcache_check", cache_bdev=zns.attach(target, drive.export))["volumes"]
        assert recorded["name"] == VOLUME
        target.stop()
        target.start()
        with create() as host:
            assert target.stats(VOLUME)["flash_can_flush"]
            Checker(host, model).verify()
        assert recovered_dirty > 0
        target.rpc("bdev_zcache_delete", name=VOLUME)
        target.stop()
    model.check(0, disk.read_bytes())


def test_small_zones_are_striped_and_survive_kills(kernel, start_target, tmp_path):
    geometry = zns.Geometry(zones=400, zone_bytes=128 * KIB, capacity_bytes=128 * KIB, active_zones=64)
    layout = replace(FILES, disk_bytes=32 * MIB, disk_latency_us=20_000)
    with zns.blank_drives(kernel, tmp_path, geometry) as (drive,):
        options = {"mode": "write-back", "sequential_cutoff_kib": 0}
        rig = zns.ZnsRig(start_target(cores=1), layout, drive.export, {}, **options)
        rig.create()

        def is_striped():
            zones = rig.rpc("bdev_zcache_get_zones", name=VOLUME)
            return sum(zone["state"] == "open" and zone["class"] == "dirty" for zone in zones) >= 3

        for _ in range(3):
            checker = rig.connect()
            checker.tolerant = True
            with checker.load(Mix(write=100, most_bytes=128 * KIB)):
                wait_until(is_striped, "stripes")
                wait_until(lambda: rig.stats()["flash_write_bytes"] > 32 * MIB, "writes")
                stats = rig.stats()
                rig.target.kill()
            assert (checker.failed, stats["flash_errors"], stats["retired_zones"]) == (0, 0, 0)
            rig.boot()
            rig.create()
            assert rig.stats()["dirty_blocks"] > 0
        assert stats["compacted_blocks"] > 0 and stats["evicted_zones"] > 0
        rig.connect().verify()
        rig.delete()
        rig.verify_disk()
        rig.target.stop()


def test_ext4_on_a_linux_host_survives_a_killed_target(kernel, make_rig, tmp_path):
    with Guest(kernel, tmp_path) as guest:
        rig = make_rig(replace(FILES, flash_bytes=16 * MIB, zone_bytes=512 * KIB), cores=1, mode="write-back")
        export = rig.target.export(VOLUME)
        address = f"transport=tcp,traddr={HOST_ADDRESS},trsvcid={export.port},nqn={export.nqn}"
        guest.run(
            f"echo {address},reconnect_delay=1,ctrl_loss_tmo=600,keep_alive_tmo=120 >/dev/nvme-fabrics",
            "until [ -e /dev/nvme0n1 ]; do sleep 0.1; done",
            "/sbin/mke2fs -q -t ext4 /dev/nvme0n1",
            "mount -t ext4 /dev/nvme0n1 /mnt",
            "dd if=/dev/urandom of=/tmp/noise bs=1M count=1",
            "touch /tmp/sums",
        )

        def write_files(batch):
            """Each file has its own shift of the noise, and its sum is taken before it is written."""
            return (
                f"for n in $(seq 12); do f={batch}$n; "
                "cat /tmp/sums /tmp/noise >/tmp/$f; (cd /tmp; md5sum $f) >>/tmp/sums; "
                "dd if=/tmp/$f of=/mnt/$f bs=256k conv=fsync status=none; rm /tmp/$f; done"
            )

        guest.run(write_files("before"))
        written = rig.stats()["write_blocks"]
        guest.begin(write_files("during"))
        wait_until(lambda: rig.stats()["write_blocks"] > written + 2 * MIB // BLOCK, "the guest to write")
        rig.target.kill()
        rig.boot()
        rig.create()
        rig.target.export(VOLUME)
        guest.finish()

        guest.run("umount /mnt", "echo 3 >/proc/sys/vm/drop_caches", "/sbin/e2fsck -f -n /dev/nvme0n1")
        verdicts = guest.run("mount -t ext4 -o ro /dev/nvme0n1 /mnt", "cd /mnt", "md5sum -c /tmp/sums")
        assert verdicts.count(": OK") == 24
        assert "Successfully reconnected" in guest.run("dmesg | grep nvme0")

    rig.delete()
    subprocess.run(["/sbin/e2fsck", "-f", "-n", rig.disk_path], check=True)
