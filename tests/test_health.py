"""Faults, the log, histograms and alert rules."""

import contextlib
import os
import re
import subprocess

import pytest

from harness import devices
from harness.host import CommandError, Host
from harness.paths import ROOT
from harness.prometheus import has_fault, promtool, scrape
from harness.rig import FAULTY_DISK, VOLUME, Layout
from harness.served import Served, one_volume, zcache
from harness.target import free_port
from harness.units import BLOCK, MIB
from harness.wait import wait_until


def status(target, *flags):
    return zcache("status", *flags, "-s", target.socket)


def test_a_fault_shows_while_it_lasts(make_rig):
    rig = make_rig(Layout(faulty=True), cores=1)
    host = rig.connect().host
    assert status(rig.target, "--check").returncode == 0
    devices.inject(rig.target, FAULTY_DISK, "read", count=1)
    with pytest.raises(CommandError):
        host.read(0, BLOCK)
    checked = status(rig.target, "--check")
    assert checked.returncode == 3 and f"disk-errors: {FAULTY_DISK}" in checked.stdout
    assert status(rig.target).returncode == 0
    wait_until(lambda: status(rig.target, "--check").returncode == 0, "the fault to pass")
    assert "error" not in status(rig.target).stdout and rig.stats()["backing_errors"] == 1


def test_a_volume_whose_disk_was_removed_is_a_fault_until_it_is_given_up(make_rig):
    rig = make_rig(Layout(disk="file"), cores=1)
    rig.rpc("bdev_aio_delete", name=rig.stats()["backing_bdev"])
    wait_until(lambda: status(rig.target, "--json").stdout == "[]\n", "the volume to end")
    assert rig.target.faults() == {("disk-missing", VOLUME)} and status(rig.target, "--check").returncode == 3
    rig.rpc("bdev_zcache_delete", name=VOLUME, force=True)
    assert status(rig.target, "--check").returncode == 0


@pytest.mark.skipif(os.geteuid() != 0, reason="it mounts a file system")
def test_a_full_file_system_is_named_and_its_errors_are_summed(start_target, tmp_path):
    class OnSmallFileSystem(Served):
        def command(self):
            script = 'mkdir small && mount -t tmpfs -o size=1m none small && exec "$@"'
            return ["unshare", "--mount", "sh", "-c", script, "sh", *super().command()]

    config = one_volume(free_port(), disk={"path": "small/disk.img", "create": "32MiB"})
    target = start_target(OnSmallFileSystem, config=config)
    with Host(target.subsystem()) as host:
        for offset in range(0, 8 * MIB, BLOCK):
            with contextlib.suppress(CommandError):
                host.write(offset, b"x" * BLOCK)
    errors = target.stats("volume")["backing_errors"]
    assert f"volume_disk ({tmp_path}/small/disk.img): No space left on device" in status(target).stdout
    target.stop()
    lines = [line for line in target.log().splitlines() if "No space left" in line]
    sums = [int(found[1]) for line in lines if (found := re.search(r"repeated (\d+) more times", line))]
    assert len(lines) < 20 and sum(sums) + len(lines) - len(sums) == errors > 1000


def test_in_systemds_journal_a_line_has_its_priority_and_no_time(start_target, tmp_path):
    class InJournal(Served):
        def command(self):
            stream = self.log_path.stat()
            return ["env", f"JOURNAL_STREAM={stream.st_dev}:{stream.st_ino}", *super().command()]

    target = start_target(InJournal, config=one_volume(free_port(), mode="write-back"))
    assert len(re.findall(r"^<4>settings.rs.*cannot flush", target.log(), re.MULTILINE)) == 1


def test_each_kind_of_request_has_a_histogram_and_the_alerts_name_real_metrics(start_target):
    port = free_port()
    target = start_target(Served, config=one_volume(free_port()) | {"metrics": port})
    with Host(target.subsystem()) as host:
        for offset in (0, 0, 0, MIB, 2 * MIB):
            host.read(offset, 2 * BLOCK)
        host.write(0, bytes(BLOCK))
        for _ in range(4):
            host.flush()
    text = scrape(port)
    for request, count in {"hit": 2, "miss": 3, "write": 1, "flush": 4}.items():
        labels = f'volume="volume",cache="flash",request="{request}"'
        assert f"zcache_request_duration_seconds_count{{{labels}}} {count}\n" in text
        assert f'zcache_request_duration_seconds_bucket{{{labels},le="+Inf"}} {count}\n' in text
    # A metric without samples is left out, so this needs a fault.
    (target.folder / "flash.img").unlink()
    target.rpc("bdev_aio_delete", name="flash_base")
    wait_until(lambda: has_fault(port, "flash-missing"), "the fault")
    text += scrape(port)
    used = set(re.findall(r"zcache_[a-z_]+", (ROOT / "packaging/alerts.yml").read_text()))
    assert used and [name for name in used if not re.search(rf"\b{name}\b", text)] == []


def test_the_alert_rules_pass_their_tests():
    ran = subprocess.run(
        [promtool(), "test", "rules", ROOT / "tests/alerts.yml"], capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
