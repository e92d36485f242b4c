"""What happens to one namespace or one connection leaves the rest of the NVMe-oF target sound."""

import contextlib
import json
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import devices
from harness.checker import READS_4K, Checker, Mix
from harness.hdd import HardDisk
from harness.host import Host
from harness.model import Model
from harness.rpc import RpcError
from harness.units import BLOCK, MIB
from harness.wait import PATIENCE_S, wait_until

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="loop devices need root")

DISK_BYTES = 16 * MIB


def create(target, name, disk, **options):
    """A volume on the flash that all volumes of the target share."""
    if "flash" not in target.bdevs():
        devices.malloc(target, "flash", 32 * MIB)
    target.rpc("bdev_zcache_create", name=name, cache_bdev="flash", backing_bdev=disk, **options)
    return name


def slow_disk(target, name, latency_us=20_000):
    return devices.delayed(target, name, devices.malloc(target, f"{name}-medium", DISK_BYTES), latency_us)


def export_together(target, first, *others):
    """One subsystem, whose namespaces are numbered in this order."""
    export = target.export(first)
    for number, bdev in enumerate(others, 2):
        target.rpc("nvmf_subsystem_add_ns", nqn=export.nqn, namespace={"bdev_name": bdev, "nsid": number})
    return export


def exported(target, export):
    (subsystem,) = target.rpc("nvmf_get_subsystems", nqn=export.nqn)
    return [namespace["bdev_name"] for namespace in subsystem["namespaces"]]


@contextlib.contextmanager
def together(target, *calls):
    """Sends the calls in one piece, so that they overlap. Yields a function that waits for their replies."""
    requests = (
        {"jsonrpc": "2.0", "id": number, "method": method, "params": params}
        for number, (method, params) in enumerate(calls)
    )
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(PATIENCE_S)
        connection.connect(str(target.socket))
        connection.sendall("".join(map(json.dumps, requests)).encode())
        with connection.makefile("rb") as stream:
            yield lambda: sorted(
                (json.loads(stream.readline()) for _ in calls), key=lambda reply: reply["id"]
            )


@contextlib.contextmanager
def busy(export, number, mix=READS_4K, tolerant=True):
    """Keeps commands in flight on a namespace. Yields a function that waits for more of them to end."""
    with Host(export, namespace=number) as host:
        checker = Checker(host, Model(DISK_BYTES, BLOCK))
        checker.tolerant = tolerant
        with checker.load(mix) as advance:
            yield advance


def test_two_busy_disks_of_a_subsystem_go_together_and_the_third_volume_goes_on(start_target):
    target = start_target(cores=2)
    disks = [
        slow_disk(target, "disk-a"),
        slow_disk(target, "disk-b", 200_000),
        slow_disk(target, "disk-c", 1),
    ]
    export = export_together(target, *(create(target, disk[-1], disk) for disk in disks))
    with busy(export, 1), busy(export, 2), busy(export, 3, Mix(), tolerant=False) as advance:
        with together(target, *(("bdev_delay_delete", {"name": disk}) for disk in disks[:2])) as replies:
            assert [reply.get("result") for reply in replies()] == [True, True]
        assert exported(target, export) == ["c"]
        advance(200)
    target.stop()


def test_two_busy_namespaces_are_removed_together(target):
    disks = [slow_disk(target, "disk-a"), slow_disk(target, "disk-b", 200_000)]
    export = export_together(target, *(create(target, disk[-1], disk) for disk in disks))
    removals = [("nvmf_subsystem_remove_ns", {"nqn": export.nqn, "nsid": number}) for number in (1, 2)]
    with busy(export, 1), busy(export, 2), together(target, *removals) as replies:
        assert [reply.get("result") for reply in replies()] == [True, True]
    assert exported(target, export) == []
    target.stop()


def test_a_subsystem_is_deleted_twice_while_it_is_changed_and_the_target_stops(target):
    export = export_together(
        target, *(create(target, name, slow_disk(target, f"disk-{name}")) for name in "ab")
    )
    other = target.export(create(target, "c", slow_disk(target, "disk-c", 500_000)))
    calls = [
        ("nvmf_subsystem_remove_ns", {"nqn": export.nqn, "nsid": 1}),
        ("bdev_zcache_delete", {"name": "b", "force": True}),
        *[("nvmf_delete_subsystem", {"nqn": export.nqn})] * 2,
        ("nvmf_subsystem_get_qpairs", {"nqn": export.nqn}),
    ]
    with busy(export, 1), busy(export, 2), together(target, *calls) as replies:
        assert ["result" in reply for reply in replies()] == [True, True, True, True, False]
    with busy(other, 1), together(target, ("nvmf_delete_subsystem", {"nqn": other.nqn})):
        assert "b" not in target.bdevs()
        target.stop()


def test_deletes_resizes_and_changes_of_namespaces_overlap_each_other_and_a_stop(start_target):
    target = start_target(cores=2)
    create(target, "steady", slow_disk(target, "disk-steady", 1))
    create(target, "moving", slow_disk(target, "disk-moving"))
    create(target, "deleted", slow_disk(target, "disk-deleted"))
    create(target, "growing", devices.null(target, "disk-growing", DISK_BYTES))
    export = export_together(target, "steady", "moving", "deleted", "growing")
    rounds = {}

    def add(name, number):
        target.rpc("nvmf_subsystem_add_ns", nqn=export.nqn, namespace={"bdev_name": name, "nsid": number})

    def move(_):
        target.rpc("nvmf_subsystem_remove_ns", nqn=export.nqn, nsid=2)
        add("moving", 2)

    def delete(_):
        target.rpc("bdev_zcache_delete", name="deleted")
        add(create(target, "deleted", "disk-deleted", iops_limit=1000), 3)

    def grow(count):
        target.rpc("bdev_null_resize", name="disk-growing", new_size=DISK_BYTES // MIB + count + 1)

    def repeat(change):
        with contextlib.suppress(OSError, RpcError):
            while True:
                change(rounds.setdefault(change, 0))
                rounds[change] += 1

    with ThreadPoolExecutor(3) as pool, busy(export, 2), busy(export, 3), busy(export, 1, Mix()) as advance:
        workers = [pool.submit(repeat, change) for change in (move, delete, grow)]

        def has_ended():
            return any(worker.done() for worker in workers)

        try:
            wait_until(
                lambda: has_ended() or min(rounds.values(), default=0) >= 5, "five rounds of each change"
            )
            assert not has_ended()
            advance(100)
            with Host(export, namespace=4) as host:
                assert host.size_bytes > DISK_BYTES
            target.stop()
        finally:
            target.kill()


@needs_root
@pytest.mark.parametrize("stops", [False, True])
def test_a_subsystem_answers_while_the_removal_of_a_hung_namespace_waits(tmp_path, target, stops):
    with HardDisk(tmp_path, DISK_BYTES) as disk:
        create(target, "hung", devices.aio(target, "disk", disk.path))
        export = export_together(target, "hung", create(target, "other", slow_disk(target, "quick", 1)))
        removal = ("nvmf_subsystem_remove_ns", {"nqn": export.nqn, "nsid": 1})
        with Host(export, queues=1) as host, contextlib.ExitStack() as hang:
            hang.enter_context(disk.hung())
            stuck = host.submit(host.reading(0, BLOCK))
            # A queue's commands start in order, so the read is under way once this has ended.
            assert host.namespaces() and fails(host, host.reading(DISK_BYTES, BLOCK))
            with together(target, removal) as replies:
                for number in range(5):
                    with Host(export, namespace=2) as other:
                        other.write(0, bytes([number]) * BLOCK)
                        assert target.rpc("nvmf_subsystem_get_controllers", nqn=export.nqn)
                assert (host.namespaces(), stuck.status) == ([1, 2], None)
                if stops:
                    target.process.send_signal(signal.SIGTERM)
                    wait_until(lambda: is_refused(target, export), "the subsystem to begin its stop")
                    hang.close()
                    assert target.process.wait(PATIENCE_S) == 0
                else:
                    hang.close()
                    assert replies()[0]["result"] and host.namespaces() == [2]
                    target.stop()


def fails(host, command):
    host.submit(command)
    while command.status is None:
        host.poll()
    return command.status != 0


def is_refused(target, export):
    try:
        target.rpc("nvmf_subsystem_get_controllers", nqn=export.nqn)
    except (OSError, RpcError):
        return True
    return False
