"""The installed service, on vfio and hugepages, through a kill and through reboots."""

import pytest

from harness.debian_guest import ZONE_CAPACITY_BYTES, ZONES
from harness.deployment import CONFIG
from harness.units import MIB

FLASH_MIB = ZONES * ZONE_CAPACITY_BYTES // MIB
# Like a database, it keeps the file system busy, and writes its last data a while after it is told to stop.
LATE_WRITER = "cd /mnt; trap 'sleep 5; echo last words >late; exit' TERM; sleep infinity & wait"


def test_the_package_brings_all_that_its_programs_need(machine):
    assert "Depends: openssl" in machine.run("apt-cache depends zcache")
    machine.run("systemctl start zcache")
    assert '"flash_can_flush": true' in machine.run("zcache-rpc bdev_zcache_get_stats data")
    assert '"zoned": true' in machine.run("zcache-rpc bdev_get_bdevs")
    process = machine.run("cd /proc/$(systemctl show -P MainPID zcache)", "cat maps", "ls -l fd")
    assert "/dev/hugepages/" in process and "/dev/vfio/" in process


def test_files_survive_a_kill_under_load(machine):
    device = machine.connect()
    machine.make_file_system(device)
    machine.run(machine.writing("before", FLASH_MIB, sync=True))
    stats = machine.stats()
    assert stats["evicted_zones"] > 0 and stats["dirty_blocks"] > 0

    machine.run(
        f"({machine.writing('during', 32, sync=True)}) & until [ -e /mnt/during8 ]; do sleep 0.1; done",
        "systemctl kill --signal=KILL zcache",
        "[ ! -e /mnt/during32 ]",
        "wait $!",
    )
    assert machine.run("systemctl show -P NRestarts zcache") != "0"
    assert machine.verified_files(device) == FLASH_MIB + 32
    stats = machine.stats()
    assert (stats["flash_errors"], stats["checksum_errors"], stats["retired_zones"]) == (0, 0, 0)

    machine.stop()
    assert "No damage." in machine.run(f"zcache check --config {CONFIG}")


def test_a_restart_of_the_service_leaves_mounts_alone(machine):
    device = machine.connect()
    machine.make_file_system(device)
    machine.run(machine.writing("file", 2, sync=False), "systemctl restart zcache", "mountpoint /mnt")
    assert machine.verified_files(device) == 2


def reboot_in_good_order(machine):
    machine.guest.reboot()
    shutdown = machine.run("journalctl --no-pager --boot=-1 -o cat _PID=1")
    assert [line for line in shutdown.splitlines() if "timed out" in line.lower()] == []


@pytest.mark.parametrize("options", ["defaults", "_netdev"])
def test_a_reboot_keeps_what_was_not_yet_written(machine, options):
    machine.make_file_system(machine.connect(), options)
    machine.guest.write("/root/late-writer", LATE_WRITER)
    order = "-p RequiresMountsFor=/mnt" if options == "_netdev" else ""
    machine.run(
        f"systemd-run {order} -p KillMode=mixed sh /root/late-writer",
        "echo 0 >/proc/sys/vm/dirty_writeback_centisecs",
    )
    written_blocks = machine.stats()["write_blocks"]
    machine.run(machine.writing("unsynced", 8, sync=False))
    assert machine.stats()["write_blocks"] - written_blocks < 1024, "the files must be in the page cache"

    reboot_in_good_order(machine)
    assert machine.run("systemctl is-active zcache") == "active"
    assert machine.stats()["cached_blocks"] > 0
    device = machine.connect()
    assert "needs_recovery" not in machine.run(f"dumpe2fs -h {device}")
    assert machine.verified_files(device) == 8
    assert machine.run("cat /mnt/late") == "last words"


def test_a_reboot_does_not_wait_for_a_target_that_was_stopped(machine):
    machine.make_file_system(machine.connect())
    machine.run(machine.writing("synced", 2, sync=True), "systemctl stop zcache")
    reboot_in_good_order(machine)
    device = machine.connect()
    machine.run(f"mount {device} /mnt")
    assert machine.verified_files(device) == 2


def test_systemctl_reload_applies_the_file_and_each_line_is_in_the_journal_once(machine):
    machine.run(
        "systemctl start zcache", f"sed -i s/write-back/write-around/ {CONFIG}", "systemctl reload zcache"
    )
    assert machine.stats()["mode"] == "write-around"
    machine.run(f"sed -i s/write-around/fast/ {CONFIG}", "! systemctl reload zcache", "zcache status --check")
    machine.run(f"sed -i s/fast/write-back/ {CONFIG}", "journalctl --sync")
    journal = machine.run("journalctl --no-pager -o cat _PID=$(systemctl show -P MainPID zcache)")
    assert journal.count("the config was reloaded") == 1
