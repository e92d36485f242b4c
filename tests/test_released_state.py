"""A release's state folder and caches open whole. images/released/make_released.py says what they hold."""

import pytest

from harness.host import CommandError, Host
from harness.released import DISK_BYTES, RESERVING_HOST, ServedInPlace, content, restored
from harness.served import volume_on_file
from harness.system import needs_root, run
from harness.units import BLOCK, KIB
from harness.wait import wait_until

pytestmark = needs_root
RESERVATION_CONFLICT = 0x83


def check_volumes(target, facts):
    assert target.namespaces() == {name: volume["nsid"] for name, volume in facts.items()}
    for name, volume in facts.items():
        assert target.stats(name)["uuid"] == volume["uuid"]
        with Host(target.subsystem(), namespace=volume["nsid"]) as host:
            data = b"".join(host.read(offset, 64 * KIB) for offset in range(0, DISK_BYTES, 64 * KIB))
        is_whole = data == content(volume["writes"])
        assert is_whole, f"{name} holds other data"


def check_reservation(target, nsid):
    with Host(target.subsystem(), namespace=nsid) as stranger, pytest.raises(CommandError) as refused:
        stranger.write(0, bytes(BLOCK))
    assert refused.value.status == RESERVATION_CONFLICT
    with Host(target.subsystem(), namespace=nsid, host_id=RESERVING_HOST) as holder:
        holder.write(0, bytes(BLOCK))


def check_disks(target, facts):
    for name, volume in facts.items():
        target.ask("detach", name)
        is_whole = (target.files / f"{name}.img").read_bytes() == content(volume["writes"])
        assert is_whole, f"the disk of {name} holds other data"


def flashes_in_use(target):
    files = [bdev["driver_specific"].get("aio", {}).get("filename", "") for bdev in target.bdevs().values()]
    return {file.rsplit("/")[-1] for file in files} & {"old.img", "new.img"}


@pytest.mark.parametrize(
    ("name", "is_copied"), [("v2-killed", False), ("v2-stopped", False), ("v2-stopped", True)]
)
def test_every_volume_keeps_its_data_its_number_its_uuid_and_its_reservation(
    start_target, tmp_path, name, is_copied
):
    with restored(name, tmp_path) as (files, facts):
        if is_copied:
            run("cp", "--archive", files, tmp_path / "copy")
        target = start_target(ServedInPlace, files=tmp_path / "copy" if is_copied else files)
        for volume in ("dirty", "partial"):
            assert target.stats(volume)["dirty_blocks"] == facts[volume]["dirty_blocks"] > 0
        check_volumes(target, facts)
        if "moving" in facts:
            wait_until(lambda: flashes_in_use(target) == {"new.img"}, "the end of the move")
            (files / "old.img").unlink()
        wait_until(lambda: not target.faults(), "a target without faults")
        check_reservation(target, facts["dirty"]["nsid"])

        # Without the pins, and in another order, only the state folder knows the numbers.
        target.config["subsystems"][0]["volumes"] = sorted(facts)
        target.restart()
        check_volumes(target, facts)
        check_reservation(target, facts["dirty"]["nsid"])

        target.config["caches"][0]["volumes"].append(volume_on_file("late"))
        target.config["subsystems"][0]["volumes"].append("late")
        target.reload()
        assert target.namespaces()["late"] == 4
        check_disks(target, facts)


def test_a_move_that_was_cut_short_can_be_taken_back(start_target, tmp_path):
    with restored("v2-killed", tmp_path) as (files, facts):
        config = files / "zcache.yaml"
        config.write_text(config.read_text().replace("new.img", "old.img"))
        target = start_target(ServedInPlace, files=files)
        assert target.stats("moving")["dirty_blocks"] == facts["moving"]["dirty_blocks"] > 0
        check_volumes(target, facts)
        check_disks(target, facts)
