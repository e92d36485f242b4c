"""What the state folder holds, and what happens when it takes no writes."""

import contextlib
import json
import time

import pytest

from harness.files import away
from harness.prometheus import has_fault
from harness.released import ServedInPlace, restored
from harness.served import Served, dirty_volume, several_volumes, volume_on_file, zcache
from harness.system import mount, needs_root, run
from harness.target import free_port
from harness.tenant import Tenant
from harness.units import BLOCK, MIB
from harness.wait import wait_until


@pytest.fixture
def state(tmp_path):
    """A state folder that is a small file system."""
    with mount(tmp_path / "state", "-t", "tmpfs", "-o", "size=256k", "none") as folder:
        yield folder


def kinds(target):
    return {kind for kind, _ in target.faults()}


def records(folder):
    """The kinds of the files that are about disks."""
    return sorted(file.suffix for file in folder.iterdir() if file.suffix in (".disk", ".home", ".outrun"))


def test_each_disk_has_one_record_through_a_move_and_a_lost_flash(start_target, tmp_path):
    target = start_target(Served, config=several_volumes(free_port(), dirty_volume("a"), volume_on_file("b")))
    Tenant(target, 1).fill()
    target.config["caches"][0]["flash"]["path"] = "next.img"
    target.reload()
    target.restart()
    with away(tmp_path / "next.img"):
        target.rpc("bdev_aio_delete", name="flash_base")
        wait_until(lambda: "flash-missing" in kinds(target), "the fault")
        Tenant(target, 2).fill()
        assert records(tmp_path) == [".disk", ".disk"]
        assert all(json.loads(record.read_text()) for record in tmp_path.glob("*.disk"))


@needs_root
def test_a_releases_other_records_go_once_their_volumes_are_served(start_target, tmp_path):
    with restored("v2-killed", tmp_path) as (files, facts):
        assert set(records(files / "state")) == {".disk", ".home", ".outrun"}
        start_target(ServedInPlace, files=files)
        wait_until(lambda: set(records(files / "state")) == {".disk"}, "the end of the other records")
        # One volume was detached before the kill.
        assert len(records(files / "state")) == len(facts) + 1


@needs_root
def test_a_flash_that_returns_serves_no_old_data_although_the_folder_was_read_only(
    start_target, tmp_path, state
):
    target = start_target(Served, config=several_volumes(free_port(), volume_on_file("a")), state=state)
    tenant = Tenant(target)
    tenant.cache_everything("a")
    target.restart()

    run("mount", "-o", "remount,ro", state)
    with away(tmp_path / "flash.img"):
        target.rpc("bdev_aio_delete", name="flash_base")
        wait_until(lambda: "flash-missing" in kinds(target), "the fault")
        with tenant.connected() as checker:
            checker.tolerant = True
            checker.fill(6 * MIB + 7 * BLOCK, 2 * BLOCK)
        target.kill()
    run("mount", "-o", "remount,rw", state)
    target.start()
    tenant.verify()


@needs_root
def test_a_full_folder_is_a_fault_until_it_has_room(start_target, state):
    metrics = free_port()
    config = several_volumes(free_port(), dirty_volume("a")) | {"metrics": metrics}
    target = start_target(Served, config=config, state=state)
    tenant = Tenant(target)
    with contextlib.suppress(OSError):
        (state / "ballast").write_bytes(bytes(MIB))
    tenant.fill()
    wait_until(lambda: "state-folder" in kinds(target), "the fault")
    checked = zcache("status", "--check", "-s", target.socket)
    assert checked.returncode == 3 and str(state) in checked.stdout and "No space left" in checked.stdout
    assert has_fault(metrics, "state-folder")
    wait_until(lambda: "state-folder" in target.log(), "the line in the log")

    (state / "ballast").unlink()

    def writes_back():
        tenant.fill(BLOCK)
        return target.stats("a")["dirty_blocks"] > 0 and not target.faults()

    wait_until(writes_back, "write-back to resume")
    target.restart()
    tenant.verify()


def test_the_record_of_a_served_disk_is_written_again(start_target, tmp_path):
    target = start_target(Served, config=several_volumes(free_port(), dirty_volume("a")))
    Tenant(target).fill()
    (record,) = tmp_path.glob("*.disk")
    before = record.read_text()
    record.unlink()
    wait_until(lambda: record.exists() and record.read_text() == before, "the record")


def test_a_disk_in_memory_has_no_record_that_could_be_missing(start_target):
    config = several_volumes(free_port(), volume_on_file("volume", disk={"malloc": "8MiB"}))
    target = start_target(Served, config=config)
    # The folder is looked at each second.
    time.sleep(2)
    target.stop()
    assert records(target.folder) == [] and "was missing" not in target.log()
