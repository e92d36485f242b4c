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
from harness.guest import HOST_ADDRESS, Guest
from harness.guest_image import provide_kernel
from harness.hdd import HardDisk
from harness.host import Host
from harness.model import Model
from harness.rig import FAULTY_DISK, VOLUME, Layout
from harness.rpc import RpcError
from harness.units import BLOCK, GIB, KIB, MIB
from harness.wait import PATIENCE_S, wait_until

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="loop devices need root")

DISK_BYTES = 16 * MIB
AN_HOUR_US = 3600 * 10**6
COMPARE = 0x05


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


def until_started(host):
    """Waits until the commands sent on a host's only queue have started, which they do in order."""
    assert fails(host, host.reading(host.size_bytes, BLOCK))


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
            until_started(host)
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


def test_a_namespace_that_is_always_slow_and_busy_can_be_removed(target):
    export = target.export(create(target, "slow", slow_disk(target, "disk", 1_200_000), mode="pass-through"))
    with Host(export, queues=1) as host, ThreadPoolExecutor(1) as pool:
        reads = [host.submit(host.reading(0, BLOCK))]
        until_started(host)
        removal = pool.submit(target.rpc, "nvmf_subsystem_remove_ns", nqn=export.nqn, nsid=1)

        def read_on():
            if host.in_flight < 100:
                reads.append(host.submit(host.reading(len(reads) % 1000 * BLOCK, BLOCK)))
            else:
                host.poll()
            return removal.done()

        wait_until(read_on, "the removal")
        host.drain()
        assert removal.result() and reads[0].status == 0


def until_dead(target, export, live_queues=0):
    """Waits until the target has noticed that all but these many I/O queues are gone."""

    def count():
        queues = target.rpc("nvmf_subsystem_get_qpairs", nqn=export.nqn)
        return sum(queue["qid"] > 0 and queue["state"] == "enabled" for queue in queues)

    wait_until(lambda: count() == live_queues, "the target to notice the lost connection")


@pytest.mark.parametrize("delay", ["paced", "limited"])
def test_the_commands_of_a_dead_connection_do_not_undo_a_later_write(start_target, delay):
    target, size, data = start_target(cores=2), 2 * MIB, b"n" * BLOCK
    disk = devices.delayed(target, "disk", devices.malloc(target, "medium", 256 * MIB), 10_000)
    limits = {"iops_limit": 1000} if delay == "limited" else {}
    export = target.export(create(target, "volume", disk, mode="write-back", **limits))
    with Host(export, queues=8 if limits else 2) as dying:
        for number in range(120):
            dying.submit(dying.zeroing(number * size, size))
            for _ in range(7 if limits else 1):
                dying.submit(dying.reading(250 * MIB + number * 2 * BLOCK, BLOCK))
        wait_until(lambda: target.iostat("volume")["num_read_ops"], "the commands to start")
    until_dead(target, export)
    with Host(export) as host:
        offsets = [number * size for number in reversed(range(120))]
        writes = [host.submit(host.writing(offset, data)) for offset in offsets]
        host.drain()
        host.flush()
        assert {write.status for write in writes} == {0}
        wait_until(
            lambda: len(target.rpc("nvmf_subsystem_get_qpairs", nqn=export.nqn)) == 3, "the old queues"
        )
        assert [offset for offset in offsets if host.read(offset, BLOCK) != data] == []
    target.stop()


@needs_root
def test_only_changes_to_its_own_namespace_wait_for_a_dead_connection(tmp_path, target):
    old, new = b"o" * BLOCK, b"n" * BLOCK
    with HardDisk(tmp_path, DISK_BYTES) as disk:
        create(target, "hung", devices.aio(target, "disk", disk.path), mode="write-through")
        export = export_together(target, "hung", create(target, "other", slow_disk(target, "quick", 100_000)))
        with Host(export, queues=1) as host, Host(export, queues=1, namespace=2) as other:
            host.write(MIB, old)
            host.write(0, old)
            with disk.hung():
                with Host(export, queues=1) as dying:
                    dying.submit(dying.writing(2 * MIB, old))
                    elsewhere = dying.writing(0, old)
                    elsewhere.namespace = 2
                    dying.submit(elsewhere)
                    until_started(dying)
                until_dead(target, export, live_queues=2)

                # A write beyond the end would fail at once, if it did not wait.
                beyond = host.submit(host.writing(DISK_BYTES, new))
                compare, swap = host.writing(0, old), host.writing(0, new)
                compare.opcode, compare.fuse, swap.fuse = COMPARE, 1, 2
                waiting = [host.submit(command) for command in (compare, swap, host.writing(2 * MIB, new))]
                with Host(export, queues=1) as leaving:
                    leaving.submit(leaving.writing(MIB, new))
                    until_started(leaving)
                wait_until(
                    lambda: len(target.rpc("nvmf_subsystem_get_qpairs", nqn=export.nqn)) == 5, "its end"
                )
                other.write(0, new)
                assert (other.read(0, BLOCK), host.read(MIB, BLOCK)) == (new, old)
                assert {command.status for command in [beyond, *waiting]} == {None}
            host.drain()
            assert beyond.status and {command.status for command in waiting} == {0}
            assert [host.read(offset, BLOCK) for offset in (0, MIB, 2 * MIB)] == [new, old, new]
        target.stop()


def test_a_failed_flush_or_forced_write_must_not_be_retried(make_rig):
    rig = make_rig(Layout(faulty=True), cores=1, mode="pass-through")
    foreign = devices.faulty(rig.target, devices.malloc(rig.target, "foreign", MIB))

    def may_retry(host, command):
        assert fails(host, command)
        return not command.do_not_retry

    with Host(rig.target.export(VOLUME)) as host, Host(rig.target.export(foreign)) as other:
        host.write(0, bytes(BLOCK))
        devices.inject(rig.target, FAULTY_DISK, "all")
        devices.inject(rig.target, foreign, "all")
        assert not may_retry(host, host.flushing())
        assert not may_retry(host, host.writing(0, bytes(BLOCK), fua=True))
        assert may_retry(host, host.writing(0, bytes(BLOCK)))
        assert may_retry(host, host.reading(MIB, BLOCK))
        assert may_retry(other, other.flushing())


@pytest.fixture(scope="module")
def kernel():
    return provide_kernel()


@pytest.mark.own_network
def test_fsync_fails_on_a_linux_host_when_the_disks_flush_fails_once(kernel, make_rig, tmp_path):
    with Guest(kernel, tmp_path) as guest:
        rig = make_rig(Layout(faulty=True), cores=1, mode="write-through")
        export = rig.target.export(VOLUME)
        address = f"transport=tcp,traddr={HOST_ADDRESS},trsvcid={export.port},nqn={export.nqn}"
        write = "dd if=/dev/zero of=/dev/nvme0n1 bs=4k count=1 conv=fsync status=none && echo synced || true"
        guest.run(
            f"echo {address},keep_alive_tmo=120 >/dev/nvme-fabrics",
            "until [ -e /dev/nvme0n1 ]; do sleep 0.1; done",
        )
        assert guest.run(write) == "synced"
        devices.inject(rig.target, FAULTY_DISK, "flush", count=1)
        assert "Input/output error" in guest.run(write)
        assert guest.run(write) == "synced"


@pytest.mark.parametrize("hung_count", [1, 3])
def test_small_reads_that_wait_for_hung_disks_leave_transport_buffers_for_others(target, hung_count):
    data = b"h" * BLOCK
    with contextlib.ExitStack() as hosts:
        healthy = target.export(create(target, "healthy", slow_disk(target, "quick", 1)))
        host = hosts.enter_context(Host(healthy))
        host.write(0, data)
        for number in range(hung_count):
            disk = devices.delayed(target, f"disk{number}", devices.null(target, f"null{number}", GIB), 1)
            hung = hosts.enter_context(Host(target.export(create(target, f"hung{number}", disk)), queues=66))
            for kind in ("p99_read", "avg_read"):
                target.rpc(
                    "bdev_delay_update_latency",
                    delay_bdev_name=disk,
                    latency_type=kind,
                    latency_us=AN_HOUR_US,
                )
            for block in range(66 * 126):
                hung.submit(hung.reading(block * 64 * KIB, BLOCK))
            for _ in range(100):
                assert host.read(0, BLOCK) == data
            with Host(healthy) as late:
                assert late.namespaces() == [1]
            assert hung.in_flight == 66 * 126


def test_small_reads_beyond_a_namespaces_share_all_end(target):
    export = target.export(create(target, "slow", slow_disk(target, "disk", 100_000), mode="pass-through"))
    with Host(export, queues=40) as staying:
        with Host(export, queues=40) as leaving:
            reads = []
            for number in range(5000):
                reads.append(staying.submit(staying.reading(number % 4096 * BLOCK, BLOCK)))
                leaving.submit(leaving.reading(number % 4096 * BLOCK, BLOCK))
        staying.drain()
        assert {read.status for read in reads} == {0}
    target.stop()
