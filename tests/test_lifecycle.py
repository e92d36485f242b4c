"""Deleting, stopping, saving and loading, also under load and short of resources."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import devices
from harness.checker import Checker, Mix
from harness.host import Host
from harness.rig import FAULTY_DISK, FAULTY_FLASH, FILES, VOLUME, Layout
from harness.rpc import RpcError
from harness.target import MOST_IO_BYTES, Export
from harness.tools import rpc_py
from harness.units import BLOCK, MIB
from harness.wait import wait_until


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
def test_a_delete_under_load_leaves_every_acknowledged_write_on_the_disk(make_rig, mode):
    rig = make_rig(Layout(disk_latency_us=200), mode=mode)
    for _ in range(3):
        checker = rig.connect()
        checker.tolerant = True
        with checker.load(Mix()) as advance:
            advance(1000)
            assert checker.failed == 0
            rig.delete()
        rig.verify_disk()
        rig.create()
    rig.connect().verify()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM], ids=lambda how: how.name)
def test_a_stop_under_load_is_clean_and_loses_nothing(make_rig, how):
    rig = make_rig(FILES, mode="write-back")
    checker = rig.connect()
    checker.tolerant = True
    with checker.load(Mix()) as advance:
        advance(2000)
        assert checker.failed == 0
        rig.target.stop(how)
    rig.restart().verify()


def test_a_delete_keeps_dirty_data_unless_it_is_forced(make_rig):
    rig = make_rig(Layout(faulty=True), cores=1, mode="write-back")
    devices.inject(rig.target, FAULTY_DISK, "write")
    rig.connect().fill(0, MIB)
    with pytest.raises(RpcError, match="force"):
        rig.delete()
    assert rig.stats()["dirty_blocks"] == MIB // BLOCK
    rig.connect().verify(0, MIB)

    rig.delete(force=True)
    devices.heal(rig.target, FAULTY_DISK)
    rig.create()
    assert rig.stats()["cached_blocks"] == 0
    assert rig.connect().host.read(0, MIB) == bytes(MIB)


def test_rpcs_that_race_leave_one_winner(make_rig):
    rig = make_rig(FILES, create=False, mode="write-back")

    def winners(call):
        with ThreadPoolExecutor(4) as pool:
            errors = [future.exception() for future in [pool.submit(call) for _ in range(4)]]
        assert all(error is None or isinstance(error, RpcError) for error in errors), errors
        return errors.count(None)

    for _ in range(3):
        assert winners(rig.create) == 1
        rig.connect().fill(0, 4 * MIB)
        assert winners(rig.delete) == 1
    rig.verify_disk()
    rig.target.stop()


def test_changes_of_options_that_race_all_take_effect(make_rig):
    rig = make_rig(FILES, mode="write-back")
    rig.create(name="other", backing_bdev=devices.malloc(rig.target, "ram", 4 * MIB))
    for turn in range(1, 21):
        # A larger buffer waits for the check of memory.
        changes = [
            (VOLUME, "write_buffer_mib", turn),
            (VOLUME, "iops_limit", 1000 * turn),
            (VOLUME, "sequential_cutoff_kib", 64 * turn),
            ("other", "write_budget", turn * MIB),
        ]
        with ThreadPoolExecutor(len(changes)) as pool:
            calls = [
                pool.submit(rig.rpc, "bdev_zcache_set_options", name=name, **{key: value})
                for name, key, value in changes
            ]
        assert all(call.result() for call in calls)
        assert [(name, key, rig.target.stats(name)[key]) for name, key, _ in changes] == changes


def test_a_saved_config_brings_the_volume_back(make_rig):
    rig = make_rig(FILES, cores=1, create=False, placement="lru", eviction="fifo")
    rig.create(format=True)
    rig.set_options(mode="write-back", sequential_cutoff_kib=65536)
    rig.connect().fill(0, 4 * MIB)
    uuid = rig.target.bdevs()[VOLUME]["uuid"]
    saved = rpc_py(rig.target, "save_config").stdout

    def creates(config):
        calls = [call for subsystem in json.loads(config)["subsystems"] for call in subsystem["config"] or []]
        return [call["params"] for call in calls if call["method"] == "bdev_zcache_create"]

    (params,) = creates(saved)
    expected = {"mode": "write-back", "sequential_cutoff_kib": 65536, "placement": "lru", "eviction": "fifo"}
    assert params.items() >= expected.items()
    assert params.keys().isdisjoint({"format", "accept_disk"})

    def check_loaded():
        assert creates(rpc_py(rig.target, "save_config").stdout) == [params]
        assert rig.target.bdevs()[VOLUME]["uuid"] == uuid
        (subsystem,) = [each for each in rig.rpc("nvmf_get_subsystems") if each.get("namespaces")]
        with Host(Export(rig.target.port, subsystem["nqn"])) as host:
            Checker(host, rig.model).verify(0, 4 * MIB)
        assert rig.stats()["read_hit_blocks"] == 4 * MIB // BLOCK

    rig.target.kill()
    rig.target.start()
    loaded = rpc_py(rig.target, "load_config", stdin=saved)
    assert loaded.returncode == 0, loaded.stdout
    check_loaded()

    rig.target.kill()
    (rig.target.folder / "saved.json").write_text(saved)
    rig.target.flags = ["--json", rig.target.folder / "saved.json"]
    rig.target.start()
    wait_until(lambda: any(each["listen_addresses"] for each in rig.rpc("nvmf_get_subsystems")), "the config")
    check_loaded()


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
@pytest.mark.parametrize(("medium", "share"), [("file", 2), ("file", 24), ("malloc", 24)])
def test_io_waits_when_the_pool_of_bdev_ios_is_empty(make_rig, tmp_path, medium, share, mode):
    # The pool holds only the shares of two threads, the target's and the cache's. The host's requests
    # take all but one of the first share, which is the limit in docs/embedding.md, so lower submissions
    # fail with ENOMEM. No transfer may need a second request, so the large buffers hold the longest,
    # and a file, for which SPDK emulates writes of zeroes, gets none.
    calls = {
        "iobuf": ("iobuf_set_options", {"large_bufsize": MOST_IO_BYTES // 2, "large_pool_count": 512}),
        "bdev": ("bdev_set_options", {"bdev_io_pool_size": 2 * share, "bdev_io_cache_size": share}),
    }
    subsystems = [
        {"subsystem": name, "config": [{"method": method, "params": params}]}
        for name, (method, params) in calls.items()
    ]
    config = tmp_path / "pool.json"
    config.write_text(json.dumps({"subsystems": subsystems}))
    layout = Layout(flash=medium, zone_bytes=None, disk=medium, disk_block_bytes=512)
    rig = make_rig(layout, cores=1, flags=["--json", config], mode=mode)
    checker = rig.connect(depth=share - 1)
    checker.run(Mix(most_bytes=MOST_IO_BYTES // 4, zero=0 if medium == "file" else 2), 2000)
    checker.verify()
    stats = rig.stats()
    assert stats["flash_errors"] == stats["backing_errors"] == 0
    rig.delete()
    rig.verify_disk()


def test_devices_that_are_out_of_memory_cause_no_errors(make_rig):
    rig = make_rig(Layout(faulty=True, zone_bytes=None), mode="write-back")
    checker = rig.connect()
    with checker.load(Mix()) as advance:
        for _ in range(10):
            for bdev in (FAULTY_FLASH, FAULTY_DISK):
                devices.inject(rig.target, bdev, "all", 5, "nomem")
            advance(200)
    checker.verify()
    stats = rig.stats()
    assert stats["flash_errors"] == stats["backing_errors"] == 0
