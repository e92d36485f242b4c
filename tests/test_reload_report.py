"""A reload says what it changed or left behind, and with `--dry-run` what it would."""

import re

import pytest

from harness.files import away, digests
from harness.served import NQN, Served, cache_on_file, dirty_volume, several_caches, several_volumes, zcache
from harness.target import free_port
from harness.tenant import Tenant
from harness.units import BLOCK, MIB
from harness.wait import wait_until


@pytest.fixture
def served(start_target):
    caches = (
        cache_on_file("first", *map(dirty_volume, ("kept", "tuned", "leaving"))),
        cache_on_file("second", dirty_volume("mover")),
    )
    return start_target(Served, config=several_caches(free_port(), *caches))


def reload(target, *flags):
    target.save()
    return zcache("reload", *flags, "-s", target.socket)


def lines_with(name, text):
    return [line.strip() for line in text.splitlines() if re.search(rf"\b{re.escape(str(name))}\b", line)]


def change_everything(target):
    """Edits the config, and returns a name from each change."""
    config, ports = target.config, (free_port(), free_port())
    target.take_out("leaving")
    target.entry("tuned")["mode"] = "write-around"
    config["caches"][1]["flash"]["path"] = "next.img"
    config["caches"].append(cache_on_file("third", dirty_volume("fresh")))
    config["subsystems"][0]["listeners"].append(ports[0])
    config["subsystems"].append({"nqn": f"{NQN}2", "volumes": ["fresh"], "listeners": [ports[1]]})
    return ["leaving", "tuned", "mover", "third", "fresh", ports[0], f"{NQN}2"]


def everything(target):
    """All that a reload could change."""
    files = [file for file in target.folder.iterdir() if file.is_file()]
    files = [file for file in files if file not in (target.log_path, target.config_path)]
    modes = {name: (stats["mode"], stats["dirty_blocks"]) for name, stats in target.volumes().items()}
    return digests(*files), modes, sorted(target.bdevs()), target.rpc("nvmf_get_subsystems"), target.faults()


def test_each_volume_that_is_dropped_has_a_line_in_the_output_and_in_the_log(start_target):
    names = [f"volume{number}" for number in range(12)]
    target = start_target(Served, config=several_volumes(free_port(), *map(dirty_volume, names)))
    target.config, logged = {"caches": [], "subsystems": []}, len(target.log())
    ran = reload(target)
    assert ran.returncode == 0 and target.volumes() == {}
    assert [name for name in [*names, NQN] if not lines_with(name, ran.stdout)] == []
    lines = {lines_with(name, ran.stdout)[0] for name in names}
    assert len(lines) == len(names)
    wait_until(lambda: all(line in target.log()[logged:] for line in lines), "the lines in the log")


def test_a_reload_names_each_change_and_nothing_else(served):
    names = change_everything(served)
    ran = reload(served)
    assert ran.returncode == 0, ran.stderr
    assert [name for name in names if not lines_with(name, ran.stdout)] == []
    assert not lines_with("kept", ran.stdout) and "No changes" not in ran.stdout
    assert "No changes" in reload(served).stdout

    served.ask("set", "kept", "mode=write-through")
    assert lines_with("kept", reload(served).stdout)


def test_a_dry_run_says_what_the_reload_will_and_changes_nothing(served):
    for namespace in (2, 3, 4):
        Tenant(served, namespace).fill(16 * BLOCK)
    # After a restart no write to a flash is still to come.
    served.stop()
    served.start()
    before = everything(served)

    def dry_run():
        ran = reload(served, "--dry-run")
        assert everything(served) == before
        return ran

    assert "No changes" in dry_run().stdout

    disk = served.entry("kept")["disk"]
    served.entry("kept")["disk"] = {"path": "other.img", "create": "8MiB"}
    planned, done = dry_run(), reload(served)
    assert planned.returncode == done.returncode == 1
    assert "cannot change while" in planned.stderr and "cannot change while" in done.stderr

    served.entry("kept")["disk"] = disk
    names = change_everything(served)
    planned, done = dry_run(), reload(served)
    assert planned.returncode == done.returncode == 0
    for name in names:
        assert lines_with(name, planned.stdout) == lines_with(name, done.stdout) != []


def test_a_dry_run_sees_that_a_new_flash_holds_other_data(served):
    foreign = served.folder / "foreign.img"
    foreign.write_bytes(b"x" * 32 * MIB)
    before = digests(foreign)
    served.config["caches"][1]["flash"]["path"] = foreign.name
    refused = reload(served, "--dry-run")
    assert refused.returncode == 1 and "not a zcache cache" in refused.stderr

    served.config["caches"][1]["format"] = True
    assert reload(served, "--dry-run").returncode == 0 and digests(foreign) == before
    # The dry run has not used the key up.
    assert reload(served).returncode == 0 and digests(foreign) != before


def test_a_reload_says_what_it_leaves_on_a_flash_and_fetches_it_when_the_disk_returns(served):
    tenant = Tenant(served, 3)
    tenant.fill()
    tenant.flush()
    with away(served.folder / "leaving.img"):
        served.rpc("bdev_aio_delete", name="leaving_disk")
        wait_until(lambda: ("disk-missing", "leaving") in served.faults(), "the fault")
        del served.entry("leaving")["disk"]["create"]
        served.config["caches"][0]["flash"]["path"] = "next.img"
        message = served.refuse_reload()
        assert [part for part in ("leaving", "1 MiB", "first.img") if part not in message] == []
        assert "absent-dirty" in served.ask("status")
    wait_until(lambda: "leaving" in served.namespaces() and not served.faults(), "the volume")
    tenant.verify()


def test_a_reload_that_drops_a_dirty_volume_which_is_down_names_its_flash(served):
    Tenant(served, 4).fill()
    with away(served.folder / "mover.img"):
        served.rpc("bdev_aio_delete", name="mover_disk")
        wait_until(lambda: ("disk-missing", "mover") in served.faults(), "the fault")
        served.take_out("mover")
        served.config["caches"] = served.config["caches"][:1]
        assert "second.img may hold its dirty data" in served.refuse_reload()


@pytest.mark.parametrize("bdev", ["tuned_disk", "first"])
def test_only_a_reload_undoes_a_set(served, bdev):
    served.ask("set", "tuned", "mode=write-through", "iops_limit=7000")
    served.rpc("bdev_aio_delete", name=bdev)
    wait_until(lambda: re.search("'tuned' (is served again|has moved)", served.log()), "the return")
    wait_until(lambda: not served.faults(), "the end of the faults")
    assert served.stats("tuned").items() >= {"mode": "write-through", "iops_limit": 7000}.items()


def test_a_blank_file_in_the_place_of_a_dirty_flash_is_left_alone(served):
    tenant, flash = Tenant(served, 4), served.folder / "second.img"
    tenant.fill()
    tenant.flush()
    with away(flash):
        flash.write_bytes(bytes(32 * MIB))
        served.rpc("bdev_aio_delete", name="second")
        wait_until(lambda: "is not that flash" in served.ask("status"), "the fault")
        assert not any(flash.read_bytes())
        flash.unlink()
    wait_until(lambda: not served.faults(), "the flash")
    tenant.verify()
