"""A volume as a block device of the target's own machine."""

import pytest

from harness.box import HANG, RESUME, SATA_DISK, SATA_SSD

DEVICE = "/dev/zcache/data"
MAIN_PID = "$(systemctl show -P MainPID zcache)"
# Has a block read ahead every few milliseconds, without waiting for it. Only the last read waits.
TRICKLE = """
my ($fadvise, $will_need, $dont_need) = (221, 3, 4);
open(my $device, "<", $ARGV[0]) or die;
for (my $offset = 0; !-e "/tmp/end"; $offset = ($offset + 8192) % (16 << 20)) {
    syscall($fadvise, fileno($device), $offset, 4096, $_) for $dont_need, $will_need;
    select(undef, undef, undef, 0.0025);
}
syscall($fadvise, fileno($device), 0, 0, $dont_need);
sysread($device, my $block, 4096) == 4096 or die;
"""


@pytest.fixture
def config(box):
    config = box.configure({"path": SATA_SSD}, {"path": SATA_DISK})
    config |= {"cores": [0, 1], "subsystems": [], "ublk": [{"volume": "data"}]}
    box.save(config)
    yield config
    box.save(config | {"ublk": []})
    box.run("sed -i /zcache/d /etc/fstab", "systemctl start zcache", "! mountpoint -q /mnt || umount /mnt")
    box.run("systemctl reload zcache", "! ls /dev/ublkb* /dev/zcache/* 2>/dev/null")


def test_a_mounted_file_system_lasts_through_a_kill_a_restart_and_an_upgrade(box, config):
    box.run("systemctl start zcache")
    box.make_file_system(DEVICE)
    facts = box.run("cd /sys/block/ublkb0", "ls mq", "cat queue/write_cache", f"stat -Lc %a {DEVICE}")
    assert facts.split() == ["0", "1", "write", "back", "660"]
    for number, event in enumerate(
        [
            "systemctl kill --signal=KILL zcache",
            "systemctl restart zcache",
            "dpkg -i /tmp/zcache.deb >/dev/null && systemctl restart zcache",
        ]
    ):
        before = box.run(f"echo {MAIN_PID}")
        writer = f"({box.writing(f'batch{number}-', 12, sync=True).replace('rm $f', 'rm $f; sleep 0.2')})"
        flood = "dd if=/dev/zero of=/mnt/flood bs=1M count=8 oflag=direct status=none"
        flood = f"(until [ -e /tmp/end ]; do {flood}; done)"
        box.run(
            f"rm -f /tmp/end; {writer} & a=$!; {flood} & sleep 1",
            event,
            "wait $a",
            "touch /tmp/end",
            "wait $!",
        )
        box.until(f"[ {MAIN_PID} != 0 ] && [ {MAIN_PID} != {before} ]")
    assert box.verified_files(DEVICE) == 36

    dirty_blocks = box.stats()["dirty_blocks"]
    box.run("dd if=/dev/zero of=/mnt/file bs=1M count=4 conv=fsync status=none", "sync")
    grown = box.stats()["dirty_blocks"]
    box.run("rm /mnt/file /mnt/flood", "sync", "fstrim /mnt")
    assert box.stats()["dirty_blocks"] < max(grown, dirty_blocks) - 900

    box.save(config | {"ublk": []})
    assert "is in use; unmount it first" in box.run("! zcache reload 2>&1")
    box.save(config | {"ublk": [{"volume": "data", "id": 7}]})
    box.run("umount /mnt", "zcache reload")
    assert box.run(f"realpath {DEVICE}", "ls /dev/ublkb*").split() == ["/dev/ublkb7"] * 2
    assert box.verified_files(DEVICE) == 36


def test_an_fstab_line_is_enough_for_boot_and_shutdown(box, config):
    box.run("systemctl start zcache")
    box.make_file_system(DEVICE)
    options = "ext4 _netdev,nofail,x-systemd.device-timeout=0 0 2"
    box.run("umount /mnt", f"echo '{DEVICE} /mnt {options}' >>/etc/fstab")
    box.run(f"echo '/dev/zcache/missing /srv {options}' >>/etc/fstab")
    box.run("systemctl daemon-reload", "systemctl start mnt.mount", box.writing("unsynced", 8, sync=False))
    box.guest.reboot()
    box.until("mountpoint -q /mnt && systemctl is-active --quiet multi-user.target")
    box.run("[ ! -e /run/nologin ]", "sed -i /missing/d /etc/fstab")
    assert "recovering journal" not in box.run("journalctl -b -o cat -u 'systemd-fsck@*'")
    assert box.verified_files(DEVICE) == 8

    # Neither the device of a running target is deleted, nor does that of a stopped one hold up a shutdown.
    assert box.run("zcache release-ublk") == ""
    box.run("umount /mnt", "systemctl stop zcache")
    box.guest.reboot()
    box.until("mountpoint -q /mnt")
    box.run("umount /mnt", "systemctl stop zcache")
    assert box.run("zcache release-ublk", "! ls /dev/ublkb* 2>/dev/null") == f"{DEVICE} is deleted"


def test_heavy_buffered_writes_with_little_memory_do_not_deadlock(box, config):
    box.run("systemctl start zcache")
    box.make_file_system(DEVICE)
    spare_mib = "$(awk '/MemAvailable/ {print int($2 / 1024) - 48}' /proc/meminfo)"
    box.run("mkdir -p /run/hog", "mount -t ramfs hog /run/hog", "echo 3 >/proc/sys/vm/drop_caches")
    try:
        box.run("sysctl -qw vm.dirty_ratio=90 vm.dirty_background_ratio=80 || true")
        box.run(f"echo $((600 + {spare_mib} / 2)) >/proc/sys/vm/nr_hugepages")
        box.run(f"head -c $(({spare_mib} > 0 ? {spare_mib} : 0))M /dev/zero >/run/hog/file")
        box.run(
            "for f in 1 2 3; do dd if=/dev/zero of=/mnt/big$f bs=1M count=100 status=none & done",
            "wait",
            "sync",
        )
        assert int(box.run("awk '/MemAvailable/ {print $2}' /proc/meminfo")) < 128 << 10
    finally:
        box.run("umount /run/hog", "echo 600 >/proc/sys/vm/nr_hugepages")
    assert box.run("du -cm --apparent-size /mnt/big* | tail -n 1").split()[0] == "300"
    assert box.run("systemctl show -P NRestarts zcache") == "0"


def test_a_disk_that_goes_fails_only_its_own_device_which_works_again_on_its_return(box, config):
    config["caches"][0]["volumes"].append({"name": "sas", "disk": {"path": box.sas_disk()}})
    config["ublk"].append({"volume": "sas"})
    box.save(config)
    read = "dd if=/dev/zcache/{} of=/dev/null bs=4k count=1 skip=$((RANDOM % 9000)) iflag=direct status=none"
    scsi_host = "$(grep -l scsi_debug /sys/class/scsi_host/*/proc_name | xargs dirname)"
    box.run(
        "systemctl start zcache",
        "dd if=/root/noise of=/dev/zcache/sas conv=fsync status=none",
        "udevadm settle",
    )
    box.run("echo 1 >$(echo /sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*:0/delete)")
    box.until("zcache status 2>&1 | grep disk-missing >/dev/null")
    assert "Input/output error" in box.run(f"! {read.format('sas')} 2>&1", read.format("data"))
    box.run(f"echo '- - -' >{scsi_host}/scan")
    box.until(f"{read.format('sas')} 2>/dev/null")
    box.run("dd if=/dev/zcache/sas bs=1M count=1 iflag=direct status=none | cmp - /root/noise")

    # The next start deletes the device that has left the file.
    config["ublk"].pop()
    box.save(config)
    box.run("systemctl restart zcache")
    assert len(box.run("ls /dev/zcache/* /dev/ublkb*").split()) == 2


@pytest.mark.parametrize("end", ["restart", "kill"])
def test_a_disk_that_hangs_holds_up_no_other_device_and_its_requests_outlast_the_target(box, config, end):
    box.add_hanging_volume(config)
    config["ublk"].append({"volume": "hanging"})
    box.save(config)
    box.run("systemctl start zcache", "udevadm settle", "rm -f /tmp/hung")
    box.make_file_system(DEVICE)
    # So many small pieces fill a queue.
    write = "dd if=/root/noise of=/dev/zcache/hanging bs=1M oflag=direct status=none"
    box.run("echo 4 >/sys/block/$(basename $(realpath /dev/zcache/hanging))/queue/max_sectors_kb", HANG)
    try:
        box.run(f"({write} && echo done >/tmp/hung) >/dev/null 2>&1 & sleep 1")
        box.run(box.writing("beside", 4, sync=True), "zcache reload", "[ ! -e /tmp/hung ]")
        if end == "restart":
            box.run("timeout 90 systemctl restart zcache", box.writing("after", 4, sync=True))
            box.run("[ ! -e /tmp/hung ]")
        else:
            target = box.run(f"echo {MAIN_PID}", "systemctl kill --signal=KILL zcache")
            box.until(f"! grep -qs '^State:.[RS]' /proc/{target}/status")
    finally:
        box.run(RESUME)
    box.until("[ -s /tmp/hung ]")
    box.run("dd if=/dev/zcache/hanging bs=1M count=1 iflag=direct status=none | cmp - /root/noise")
    assert box.verified_files(DEVICE) == (8 if end == "restart" else 4)


def test_a_new_device_waits_for_its_hung_disk_and_holds_up_no_restart(box, config):
    box.add_hanging_volume(config)
    box.save(config)
    box.run("systemctl start zcache", "udevadm settle")
    box.make_file_system(DEVICE)
    config["ublk"].append({"volume": "hanging"})
    box.save(config)
    box.run(HANG)
    try:
        assert "its disk or the kernel does not answer" in box.run("zcache reload 2>&1 || true")
        box.run("timeout 90 systemctl restart zcache", box.writing("after", 4, sync=True))
    finally:
        box.run(RESUME)
    box.until("[ -b /dev/zcache/hanging ]")
    assert box.verified_files(DEVICE) == 4


def test_a_shutdown_gets_past_a_device_whose_disk_hangs(box, config):
    box.add_hanging_volume(config)
    config["ublk"].append({"volume": "hanging"})
    box.save(config)
    box.run("systemctl start zcache", "udevadm settle")
    box.make_file_system(DEVICE)
    box.run(box.writing("unsynced", 4, sync=False), HANG)
    try:
        box.run("dd if=/root/noise of=/dev/zcache/hanging status=none bs=1M >/dev/null 2>&1 & sleep 2")
        box.run("timeout 90 /usr/libexec/zcache/release-volumes >/tmp/log 2>&1", "! mountpoint -q /mnt")
        assert "Not waiting for: release" in box.run("cat /tmp/log")
    finally:
        box.run(RESUME)
    assert box.verified_files(DEVICE) == 4


def test_every_device_resumes_after_stops_under_a_trickle_of_requests(box, config):
    names = [f"v{number}" for number in range(8)]
    for name in names:
        box.run(f"truncate -s 16M /root/{name}.img")
        volume = {"name": name, "disk": {"path": f"/root/{name}.img"}, "mode": "pass-through"}
        config["caches"][0]["volumes"].append(volume)
        config["ublk"].append({"volume": name})
    box.save(config)
    box.run("systemctl start zcache", "udevadm settle", "rm -f /tmp/end /tmp/ended-*")
    box.guest.write("/root/trickle.pl", TRICKLE)
    reader = "taskset -c $core perl /root/trickle.pl /dev/zcache/$name && touch /tmp/ended-$name-$core"
    box.run(f"for name in {' '.join(names)}; do for core in 0 1; do ({reader}) >/dev/null 2>&1 & done; done")
    box.run(*["sleep 2; timeout 90 systemctl restart zcache"] * 4, "touch /tmp/end")
    box.until(f"[ $(ls /tmp/ended-* 2>/dev/null | wc -l) = {2 * len(names)} ]")
