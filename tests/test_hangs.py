"""A device that hangs or is slow holds up only its own volumes.

A stall takes 20 s to count as one. So each case is a story with its own target, and all run at once.
"""

import contextlib
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import devices
from harness.app import DIE_WITH_PARENT
from harness.checker import Mix
from harness.files import SLOW, away, slow_disk, slow_down
from harness.hdd import HardDisk
from harness.host import CommandError, Host
from harness.paths import install_packages
from harness.prometheus import has_fault
from harness.served import Served, cache_on_file, dirty_volume, several_caches, volume_on_file, zcache
from harness.system import needs_root, run
from harness.target import free_port
from harness.tenant import Tenant
from harness.units import BLOCK, MIB
from harness.wait import PATIENCE_S, wait_until

FAULT_WITHIN_S = 35
STOP_WITHIN_S = 60
DEFAULT_WAIT_S = 15
HOUR_S = 3600
PF_EXITING = 0x4
INVALID_CONNECT = 0x182


def served(folder, *caches, flags=(), **keys):
    config = several_caches(free_port(), *caches) | {"metrics": free_port()} | keys
    return Served(folder, config, flags)


def buffered_volume(name):
    return dirty_volume(name, write_buffer_mib=4, write_buffer_age_ms=HOUR_S * 1000)


def fill_buffer(target, name):
    tenant = Tenant(target, target.namespaces()[name])
    tenant.fill()
    assert target.stats(name)["write_buffer_dirty_blocks"] > 0
    return tenant


def on(device):
    return {"path": str(device.path), "block_size": BLOCK}


def check_fault(target, kind, device):
    """Waits for the fault, which must show in the status, the log and the metrics."""

    def faults():
        time.sleep(0.2)
        return [fault for fault in target.rpc("bdev_zcache_get_faults") if fault["kind"] == kind]

    wait_until(faults, f"the fault {kind}", FAULT_WITHIN_S)
    checked = zcache("status", "--check", "-s", target.socket)
    assert checked.returncode == 3 and kind in checked.stdout and str(device) in checked.stdout
    assert has_fault(target.config["metrics"], kind)
    wait_until(lambda: kind in target.log(), "the line in the log")


def terminate(target):
    """Sends SIGTERM, and waits for the target to exit.

    The kernel keeps a process that has exited until its AIO requests end, so its status may come later.
    """

    def has_exited():
        time.sleep(0.1)
        if not target.running:
            return True
        fields = Path(f"/proc/{target.process.pid}/stat").read_text().rpartition(")")[2].split()
        return int(fields[6]) & PF_EXITING

    target.process.terminate()
    wait_until(has_exited, "the target to stop", STOP_WITHIN_S)


def a_hung_disk_is_a_fault_and_its_requests_wait_for_it(folder):
    with HardDisk(folder, 8 * MIB) as disk:
        cache = cache_on_file("flash", volume_on_file("hung", disk=on(disk)))
        with served(folder, cache) as target, Host(target.subsystem()) as host:
            with disk.hung():
                read = host.submit(host.reading(MIB, BLOCK))
                check_fault(target, "disk-stalled", disk.path)
                assert ("disk-stalled", "hung") in target.faults()
            host.drain()
            assert read.status == 0
            wait_until(lambda: not target.faults(), "the fault to pass")


def a_reload_that_takes_out_a_hung_disk_ends_and_the_others_go_on(folder):
    with HardDisk(folder, 8 * MIB) as disk:
        cache = cache_on_file("flash", dirty_volume("hung", disk=on(disk)), dirty_volume("other"))
        with served(folder, cache) as target, Host(target.subsystem()) as host:
            leaving, other = Tenant(target, 1), Tenant(target, 2)
            leaving.fill(16 * BLOCK)
            target.take_out("hung")
            with other.connected() as staying, disk.hung():
                host.submit(host.reading(MIB, BLOCK))
                deadline = time.monotonic() + FAULT_WITHIN_S
                with target.reloading() as reload:
                    while reload.poll() is None:
                        assert time.monotonic() < deadline, "the reload does not end"
                        staying.host.identify()
                        staying.verify(0, BLOCK)
                        other.fill(BLOCK)
                        time.sleep(0.5)
                    assert reload.returncode == 1 and "hung" in reload.stdout.read()
                other.verify()
            wait_until(lambda: list(target.volumes()) == ["other"] and not target.faults(), "the detach")
            leaving.model.check(0, disk.image.read_bytes())


def a_reload_replaces_a_flash_that_hangs_from_the_start(folder):
    with HardDisk(folder, 32 * MIB) as flash:
        cache = cache_on_file("flash", volume_on_file("a")) | {"flash": on(flash)}
        with served(folder, cache, wait_for_devices_s=0) as target:
            tenant = Tenant(target)
            tenant.fill()
            target.stop()
            with flash.hung():
                assert target.start().faults() == {("flash-stalled", "a")}
                target.config["caches"][0]["flash"] = {"path": "new.img", "create": "32MiB"}
                target.reload()
                tenant.verify()


def a_detach_ends_once_its_disk_has_stalled(folder):
    cache = cache_on_file("flash", dirty_volume("a", disk={"bdev": SLOW}))
    with served(folder, cache, flags=slow_disk(folder)) as target:
        Tenant(target).fill(BLOCK)
        slow_down(target, "write", FAULT_WITHIN_S - 5)
        refused = zcache("detach", "a", "-s", target.socket)
        assert refused.returncode == 1 and "disk-stalled" in refused.stderr and "force" not in refused.stderr
        target.kill()


def a_change_of_options_ends_once_the_write_buffer_has_met_a_hung_disk(folder):
    cache = cache_on_file("flash", buffered_volume("a") | {"disk": {"bdev": SLOW}})
    with served(folder, cache, flags=slow_disk(folder)) as target:
        fill_buffer(target, "a")
        slow_down(target, "write", HOUR_S)
        with away(folder / "flash.img"):
            target.rpc("bdev_aio_delete", name=target.stats("a")["cache_bdev"])
            refused = zcache("set", "a", "write_buffer_mib=0", "-s", target.socket)
        assert refused.returncode == 1 and f"'{SLOW}' has not answered" in refused.stderr
        target.kill()


def a_stop_with_a_hung_disk_saves_the_other_write_buffers(folder):
    cache = cache_on_file("flash", volume_on_file("hung", disk={"bdev": SLOW}), buffered_volume("other"))
    with served(folder, cache, flags=slow_disk(folder)) as target, Host(target.subsystem()) as host:
        other = fill_buffer(target, "other")
        slow_down(target, "read", HOUR_S)
        host.submit(host.reading(MIB, BLOCK))
        host.identify()
        subsystem = target.subsystem()
        target.process.terminate()
        time.sleep(3)
        # Linux would wait a minute for a Connect that gets no answer.
        with pytest.raises(CommandError) as refusal:
            Host(subsystem)
        assert refusal.value.status == INVALID_CONNECT and not refusal.value.do_not_retry
        assert target.process.wait(STOP_WITHIN_S) == 0
        target.start()
        other.verify()


def a_hung_flash_is_a_fault_and_a_stop_saves_the_other_write_buffers(folder):
    with HardDisk(folder, 32 * MIB) as flash:
        hung = cache_on_file("hung", dirty_volume("a")) | {"flash": on(flash)}
        with served(folder, hung, cache_on_file("sound", buffered_volume("b"))) as target:
            stranded, other = Tenant(target, 1), fill_buffer(target, "b")
            stranded.fill(16 * BLOCK)
            stranded.flush()
            with Host(target.subsystem()) as host, flash.hung():
                host.submit(host.reading(0, 16 * BLOCK))
                check_fault(target, "flash-stalled", flash.path)
                terminate(target)
            assert target.process.wait(PATIENCE_S) == 0
            target.start()
            stranded.verify()
            other.verify()


def mirrored_pair(folder, flash, flags=()):
    left = cache_on_file("left", dirty_volume("one", mirror="right")) | {"flash": flash}
    return served(folder, left, cache_on_file("right", dirty_volume("two", mirror="left")), flags=flags)


def are_mirrored(target):
    return all(volume["mirrored"] for volume in target.volumes().values()) and not target.faults()


def a_hung_flash_of_mirrored_volumes_is_given_up_until_it_answers(folder):
    with HardDisk(folder, 32 * MIB, speed=100) as flash, mirrored_pair(folder, on(flash)) as target:
        wait_until(lambda: are_mirrored(target), "the mirrors")
        one, two, mix = Tenant(target, 1), Tenant(target, 2), Mix(span_bytes=MIB)
        with one.connected() as first, two.connected() as second:
            first.fill(0, MIB)
            with flash.hung():
                begun = time.monotonic()
                # The kernel then has reads of dirty data, and writes of both volumes.
                first.read(0, 16 * BLOCK)
                with first.load(mix), second.load(mix):
                    wait_until(lambda: target.stats("one")["cache_bdev"] == "right", "the take-over")
                assert time.monotonic() - begun < FAULT_WITHIN_S
                wait_until(lambda: "does not answer" in target.ask("status"), "the fault")
                target.reload()
                first.fill(0, MIB // 2)
                second.fill(0, MIB // 2)
            wait_until(lambda: are_mirrored(target), "the mirrors")
            first.fill(0, MIB // 4)
        target.kill()
        (folder / "right.img").unlink()
        target.start()
        one.verify()
        two.verify()


def a_volume_without_a_mirror_lets_go_of_a_flash_that_was_given_up(folder):
    with HardDisk(folder, 32 * MIB, speed=100) as flash:
        left = cache_on_file("left", dirty_volume("one", mirror="right"), volume_on_file("two"))
        with served(folder, left | {"flash": on(flash)}, cache_on_file("right")) as target:
            one, two = Tenant(target, 1), Tenant(target, 2)
            two.fill()
            with flash.hung():
                one.fill()
                two.fill()

            def are_at_home():
                return target.stats("one")["cache_bdev"] == target.stats("two")["cache_bdev"] == "left"

            wait_until(lambda: are_at_home() and not target.faults(), "the flash to be used again")
            assert target.stats("one")["mirrored"] and target.stats("two")["mode"] == "write-through"
            one.verify()
            two.verify()


def a_stop_ends_while_a_flash_that_was_given_up_still_hangs(folder):
    with mirrored_pair(folder, {"bdev": SLOW}, slow_disk(folder, 32 * MIB)) as target:
        wait_until(lambda: are_mirrored(target), "the mirrors")
        tenants = Tenant(target, 1), Tenant(target, 2)
        slow_down(target, "write", HOUR_S)
        for tenant in tenants:
            tenant.fill()
        terminate(target)
        assert target.process.wait(PATIENCE_S) == 0
        target.start()
        for tenant in tenants:
            tenant.verify()


def a_disk_that_hangs_at_the_start_is_served_once_it_answers(folder):
    with HardDisk(folder, 8 * MIB) as disk:
        cache = cache_on_file("flash", dirty_volume("hung", disk=on(disk)), dirty_volume("other"))
        with served(folder, cache, wait_for_devices_s=0) as target:
            late, other = Tenant(target, 1), Tenant(target, 2)
            late.fill(16 * BLOCK)
            other.fill()
            target.stop()
            with contextlib.ExitStack() as hang:
                hang.enter_context(disk.hung())
                # A target that fails to start cannot even be killed before the disk answers.
                rescue = threading.Timer(PATIENCE_S + 5, hang.close)
                rescue.start()
                try:
                    target.start()
                finally:
                    rescue.cancel()
                (fault,) = target.rpc("bdev_zcache_get_faults")
                assert (fault["kind"], fault["volume"], fault["down"]) == ("disk-stalled", "hung", True)
                assert target.namespaces() == {"other": 2}
                other.verify()
            wait_until(lambda: len(target.namespaces()) == 2 and not target.faults(), "the volume")
            late.verify()


@contextlib.contextmanager
def file_system_server(folder):
    """Serves `folder`/files as `folder`/far through FUSE, which caches nothing. Yields the server."""
    files, far = folder / "files", folder / "far"
    files.mkdir()
    far.mkdir()
    command = [*DIE_WITH_PARENT, "bindfs", "-f", "-o", "attr_timeout=0,entry_timeout=0", files, far]
    with subprocess.Popen(command) as server:
        try:
            wait_until(far.is_mount, "the file system")
            yield server
        finally:
            server.kill()
            run("umount", "--lazy", far)


def a_hung_file_system_holds_up_only_the_volume_on_it(folder):
    install_packages("bindfs")
    with file_system_server(folder) as server:
        devices.sparse_file(folder / "files/disk.img", 8 * MIB)
        hung = cache_on_file("one", volume_on_file("hung", disk={"path": "far/disk.img"}))
        with served(folder, hung, cache_on_file("two", dirty_volume("other"))) as target:
            other = Tenant(target, 2)
            server.send_signal(signal.SIGSTOP)
            try:
                # The target looks at the size of each file every second.
                time.sleep(3)
                other.fill()
                other.flush()
                assert target.stats("other")["dirty_blocks"] == MIB // BLOCK
                target.ask("clean", "other")
                other.verify()
            finally:
                server.send_signal(signal.SIGCONT)
            Tenant(target, 1).verify()
            target.stop()


def a_stop_ends_while_a_reload_removes_a_volume_with_a_slow_read(folder):
    cache = cache_on_file("flash", volume_on_file("leaving", disk={"bdev": SLOW}), buffered_volume("other"))
    with served(folder, cache, flags=slow_disk(folder)) as target, Host(target.subsystem()) as host:
        other = fill_buffer(target, "other")
        slow_down(target, "read", 8)
        host.submit(host.reading(MIB, BLOCK))
        target.take_out("leaving")
        with target.reloading() as reload:
            time.sleep(3)
            assert reload.poll() is None
            target.stop()
        target.start()
        other.verify()


def a_long_clean_holds_up_no_other_reload_and_no_returning_disk(folder):
    cache = cache_on_file("flash", dirty_volume("leaving", disk={"bdev": SLOW}), dirty_volume("lost"))
    with served(folder, cache, flags=slow_disk(folder)) as target, contextlib.ExitStack() as stack:
        leaving, lost = Tenant(target, 1), Tenant(target, 2)
        leaving.fill(BLOCK)
        lost.fill()
        slow_down(target, "write", 17)
        with away(folder / "lost.img"):
            target.rpc("bdev_aio_delete", name="lost_disk")
            wait_until(lambda: ("disk-missing", "lost") in target.faults(), "the fault")
            target.take_out("leaving")
            first = stack.enter_context(target.reloading())
            wait_until(lambda: target.stats("leaving")["cleaning"], "the clean")
        wait_until(lambda: "lost" in target.namespaces(), "the disk's return")
        assert first.poll() is None

        target.entry("lost")["iops_limit"] = 90_000
        second = stack.enter_context(target.reloading())
        wait_until(lambda: target.stats("lost")["iops_limit"] == 90_000, "the second reload")
        assert first.poll() is None
        lost.verify()
        assert [reload.wait(17 + PATIENCE_S) for reload in (first, second)] == [0, 0]
        leaving.model.check(0, (folder / "slow.img").read_bytes())


def by_default_a_start_waits_for_a_known_disk_and_then_goes_on_without_it(folder):
    with served(folder, cache_on_file("flash", dirty_volume("late"), dirty_volume("other"))) as target:
        target.stop()
        with away(folder / "late.img"):
            target.start_patience_s += DEFAULT_WAIT_S
            begun = time.monotonic()
            target.start()
            assert time.monotonic() - begun >= DEFAULT_WAIT_S
            assert target.namespaces() == {"other": 2} and target.faults() == {("disk-missing", "late")}


STORIES = [
    pytest.param(a_reload_replaces_a_flash_that_hangs_from_the_start, marks=needs_root),
    a_detach_ends_once_its_disk_has_stalled,
    a_change_of_options_ends_once_the_write_buffer_has_met_a_hung_disk,
    pytest.param(a_hung_disk_is_a_fault_and_its_requests_wait_for_it, marks=needs_root),
    pytest.param(a_reload_that_takes_out_a_hung_disk_ends_and_the_others_go_on, marks=needs_root),
    pytest.param(a_hung_flash_is_a_fault_and_a_stop_saves_the_other_write_buffers, marks=needs_root),
    pytest.param(a_disk_that_hangs_at_the_start_is_served_once_it_answers, marks=needs_root),
    pytest.param(a_hung_file_system_holds_up_only_the_volume_on_it, marks=needs_root),
    pytest.param(a_hung_flash_of_mirrored_volumes_is_given_up_until_it_answers, marks=needs_root),
    pytest.param(a_volume_without_a_mirror_lets_go_of_a_flash_that_was_given_up, marks=needs_root),
    a_stop_ends_while_a_flash_that_was_given_up_still_hangs,
    a_stop_with_a_hung_disk_saves_the_other_write_buffers,
    a_stop_ends_while_a_reload_removes_a_volume_with_a_slow_read,
    a_long_clean_holds_up_no_other_reload_and_no_returning_disk,
    by_default_a_start_waits_for_a_known_disk_and_then_goes_on_without_it,
]


@pytest.fixture(scope="module")
def running_stories(request, tmp_path_factory):
    """Starts each story that is to be tested, and gives its folder and its outcome."""
    items = [item for item in request.session.items if item.module is request.module]
    chosen = [item for item in items if not any(mark.args[0] for mark in item.iter_markers("skipif"))]
    folders = {item.callspec.params["story"]: tmp_path_factory.mktemp("story") for item in chosen}
    with ThreadPoolExecutor(len(folders)) as pool:
        yield {story: (folder, pool.submit(story, folder)) for story, folder in folders.items()}
    for folder in folders.values():
        for image in folder.rglob("*.img"):
            image.unlink()


@pytest.mark.parametrize("story", STORIES)
def test_story(running_stories, story):
    folder, outcome = running_stories[story]
    try:
        outcome.result()
    finally:
        log = "".join(file.read_text(errors="replace") for file in folder.glob("*.log"))
        print(log)
    assert "panicked" not in log
