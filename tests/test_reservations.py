"""A reservation that a host asks to persist outlasts the target."""

import uuid

import pytest

from harness.host import CommandError, Host
from harness.rig import VOLUME
from harness.served import Served, one_volume
from harness.target import free_port
from harness.units import BLOCK

HOLDER = uuid.UUID(int=1)
INTERNAL_ERROR, CONFLICT = 0x06, 0x83


def may_write(export, host_id=None):
    with Host(export, host_id=host_id) as host:
        try:
            host.write(0, bytes(BLOCK))
        except CommandError as error:
            status = error.status
        else:
            return True
    assert status == CONFLICT
    return False


@pytest.mark.parametrize("persist", [True, False])
def test_the_fence_holds_through_a_kill_if_the_host_asked_for_that(start_target, persist):
    target = start_target(Served, config=one_volume(free_port()))
    with Host(target.subsystem(), host_id=HOLDER) as host:
        host.reserve(2**64 - 1, persist=persist)
        target.kill()
    target.start()
    assert may_write(target.subsystem(), HOLDER) and may_write(target.subsystem()) != persist
    if persist:
        with Host(target.subsystem(), host_id=HOLDER) as host:
            host.replace_key(2**64 - 1, 7, persist=False)
        assert not may_write(target.subsystem())
        target.restart()
        assert may_write(target.subsystem())


def test_a_ptpl_file_of_the_users_is_used_and_a_failure_to_write_it_fails_the_command(make_rig, tmp_path):
    rig = make_rig(cores=1)
    export, file = rig.target.export(VOLUME), tmp_path / "mine" / "fence.json"

    def add_again():
        rig.rpc("nvmf_subsystem_remove_ns", nqn=export.nqn, nsid=1)
        rig.rpc(
            "nvmf_subsystem_add_ns", nqn=export.nqn, namespace={"bdev_name": VOLUME, "ptpl_file": str(file)}
        )

    add_again()
    with Host(export, host_id=HOLDER) as host:
        host.reserve(5, persist=True)
    add_again()
    assert '"crkey":5' in file.read_text() and not may_write(export)
    file.unlink()
    file.mkdir()
    with Host(export, host_id=HOLDER) as host, pytest.raises(CommandError) as refused:
        host.replace_key(5, 6, persist=True)
    assert refused.value.status == INTERNAL_ERROR
