"""A running target follows its file, and a volume keeps its namespace number."""

import copy
import signal
import uuid

import pytest

from harness.access import DHCHAP, FRIEND, STRANGER, TLS, guarded, is_served, key, key_file
from harness.checker import Mix
from harness.host import CommandError, Host
from harness.prometheus import scrape
from harness.served import NQN, Served, refusal, several_volumes, volume_on_file
from harness.target import Export, free_port
from harness.tenant import Tenant
from harness.units import BLOCK, MIB
from harness.wait import wait_until


@pytest.fixture
def served(start_target):
    """The volumes a, b and c, whose dirty data stays on the flash."""
    volumes = [volume_on_file(name, mode="write-back", clean_after_s=3600) for name in "abc"]
    return start_target(Served, config=several_volumes(free_port(), *volumes))


def keep(target, names):
    """Makes the config's volumes these, in this order."""
    known = {volume["name"]: volume for volume in target.config["caches"][0]["volumes"]}
    target.config["caches"][0]["volumes"] = [known.get(name) or volume_on_file(name) for name in names]
    target.config["subsystems"][0]["volumes"] = list(names)


@pytest.mark.parametrize("apply", [Served.restart, Served.reload])
def test_numbers_stay_when_volumes_come_and_go(served, apply):
    for names, numbers in [("cb", {"b": 2, "c": 3}), ("dc", {"c": 3, "d": 4}), ("ca", {"a": 1, "c": 3})]:
        keep(served, names)
        apply(served)
        assert served.namespaces() == numbers
    served.config["subsystems"][0]["volumes"] = ["c", {"name": "a", "nsid": 700}]
    apply(served)
    keep(served, "ca")
    served.restart()
    with Host(served.subsystem(), namespace=700) as host:
        assert host.namespaces() == [3, 700] and host.size_bytes == 8 * MIB


def test_volumes_and_options_change_beside_a_host_that_goes_on(served):
    leaving, staying = Tenant(served, 1), Tenant(served, 2)
    leaving.fill()
    with staying.connected() as checker, checker.load(Mix()) as advance:
        keep(served, "bcd")
        served.config["caches"][0] |= {"write_budget": "1TB"}
        served.config["caches"][0]["volumes"][0] |= {"mode": "write-around", "iops_limit": 90_000}
        served.ask("set", "c", "prefetch=sequential")
        served.reload()
        advance(100)
    assert served.namespaces() == {"b": 2, "c": 3, "d": 4} and "a_disk" not in served.bdevs()
    assert served.stats("b").items() >= {"mode": "write-around", "write_budget": 10**12}.items()
    assert served.stats("c").items() >= {"prefetch": "off", "absent_volumes": []}.items()
    leaving.model.check(0, (served.folder / "a.img").read_bytes())
    served.restart()
    staying.verify()


def test_a_renamed_volume_keeps_its_data_its_number_and_its_uuid(served):
    tenant, identity = Tenant(served, 2), served.stats("b")["uuid"]
    tenant.fill()
    served.config["caches"][0]["volumes"][1]["name"] = served.config["subsystems"][0]["volumes"][1] = "new"
    served.reload()
    assert served.namespaces() == {"a": 1, "new": 2, "c": 3} and served.stats("new")["uuid"] == identity
    tenant.verify()


def test_sighup_reloads_and_logs_a_refusal(served):
    served.config_path.write_text("caches: 1")
    served.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "nothing was changed" in served.log(), "the refusal")
    keep(served, "ab")
    served.save()
    served.process.send_signal(signal.SIGHUP)
    wait_until(lambda: list(served.volumes()) == ["a", "b"], "the reload")
    served.stop()


def test_a_target_without_a_file_says_so(target):
    assert "without --config" in refusal("reload", "-s", target.socket)


def test_a_bad_file_changes_nothing(served):
    (served.folder / "foreign.img").write_bytes(b"x" * 64 * MIB)
    tenant = Tenant(served)
    tenant.fill()
    (served.folder / "link.img").symlink_to("b.img")
    foreign = {"path": "foreign.img"}
    other_cache = {"name": "other", "flash": foreign, "volumes": [volume_on_file("e")]}

    def state():
        volumes = {name: (stats["mode"], stats["absent_volumes"]) for name, stats in served.volumes().items()}
        files = sorted(path.name for path in served.folder.glob("*.img"))
        return volumes, files, sorted(served.bdevs()), served.rpc("nvmf_get_subsystems"), served.faults()

    good, before = served.config, state()
    for part, change, cause in [
        ("volume", {"mode": "fast"}, "write-through"),
        ("volume", {"disk": {"path": "typo.img"}}, "cannot change while"),
        ("volume", {"disk": {"path": "a.img", "offset": "1MiB"}}, "offset: this cannot change"),
        ("new", {"disk": {"path": "typo.img"}}, "typo.img does not exist"),
        ("new", {"disk": {"path": "foreign.img", "offset": "bcache"}}, "no bcache header"),
        ("cache", {"flash": {"path": "typo.img"}}, "typo.img does not exist"),
        ("cache", {"flash": foreign}, "not a zcache cache"),
        ("cache", {"eviction": "fifo"}, "needs a restart"),
        ("cache", {"flash": {"path": "link.img"}, "format": True}, "is the same device"),
        ("subsystem", {"hosts": [{"nqn": "nqn.2026-01.1st.example:host"}]}, "start with a letter"),
        (
            "subsystem",
            {"listeners": [served.subsystem().port, "192.0.2.1"], "allow_any_host": True},
            "cannot listen",
        ),
        ("subsystem", {"volumes": ["a", {"name": "d", "nsid": 1}]}, "give both an `nsid`"),
        ("subsystem", {"hosts": [{"nqn": FRIEND, "tls_key_file": "none.key"}]}, "none.key"),
        ("top", {"hugepages": False}, "needs a restart"),
        ("top", {}, "not a zcache cache"),
    ]:
        served.config = copy.deepcopy(good)
        keep(served, "abd")
        cache = served.config["caches"][0]
        cache["volumes"][1]["mode"] = "pass-through"
        parts = {
            "volume": cache["volumes"][0],
            "new": cache["volumes"][2],
            "cache": cache,
            "top": served.config,
        }
        (parts | {"subsystem": served.config["subsystems"][0]})[part].update(change)
        if not change:
            served.config["caches"].append(other_cache)
        message = served.refuse_reload()
        assert cause in message and "nothing was changed" in message
        assert state() == before, message
    assert served.stats("a")["dirty_blocks"] == MIB // BLOCK
    tenant.verify()


def test_listeners_subsystems_and_metrics_move(served):
    old, port, second, metrics = served.subsystem(), free_port(), free_port(), free_port()
    served.config["subsystems"] = [
        {"nqn": NQN, "volumes": ["a", "b"], "listeners": [port]},
        {"nqn": f"{NQN}2", "volumes": ["c"], "listeners": [second]},
    ]
    served.config["metrics"] = metrics
    served.reload()
    with pytest.raises(ConnectionError):
        Host(old)
    for export, numbers in [(Export(port, NQN), [1, 2]), (Export(second, f"{NQN}2"), [1])]:
        with Host(export) as host:
            assert host.namespaces() == numbers
    assert 'zcache_volume_up{volume="c"} 1' in scrape(metrics)

    del served.config["subsystems"][1], served.config["metrics"]
    served.reload()
    assert len(served.rpc("nvmf_get_subsystems")) == 2
    with pytest.raises(ConnectionError):
        Host(Export(second, f"{NQN}2"))
    with pytest.raises(OSError, match="refused"):
        scrape(metrics)


def test_only_a_host_that_is_no_longer_admitted_loses_its_connection(served):
    def admit(*hosts):
        served.config["subsystems"][0]["hosts"] = [{"nqn": host.nqn} for host in hosts]
        served.reload()

    with Host(served.subsystem()) as one, Host(served.subsystem()) as two, Host(served.subsystem()) as three:
        for staying, leaving in [((one, two), three), ((one,), two)]:
            admit(*staying)
            with pytest.raises(CommandError):
                leaving.read(0, BLOCK)
            assert [host.read(0, BLOCK) for host in staying] == [bytes(BLOCK)] * len(staying)
    with pytest.raises(CommandError):
        Host(served.subsystem(), host_id=uuid.uuid4())


def test_keys_are_read_again(tmp_path, start_target):
    target, initiator = start_target(Served, config=guarded()), start_target(cores=1)
    host, export = target.config["subsystems"][0]["hosts"][0], target.subsystem()
    for role, kind, parameter in [("dhchap_key_file", DHCHAP, "dhchap_key"), ("tls_key_file", TLS, "psk")]:
        for seed, name in enumerate(["first", "first", "second"]):
            host[role] = key_file(tmp_path / f"{name}.{role}", key(kind, seed))
            target.reload()
            assert not is_served(initiator, export, **{parameter: key(kind, seed - 1 if seed else 9)})
            assert is_served(initiator, export, **{parameter: key(kind, seed)})
        assert not is_served(initiator, export) and not is_served(initiator, export, STRANGER)
        assert [each["name"] for each in target.rpc("keyring_get_keys")] == [host.pop(role)]
    target.reload()
    assert is_served(initiator, export)


def test_a_reload_opens_the_file_that_took_the_place_of_a_detached_disk(served):
    served.ask("detach", "a")
    (served.folder / "restored.img").write_bytes(b"r" * 8 * MIB)
    (served.folder / "restored.img").rename(served.folder / "a.img")
    served.reload()
    with Host(served.subsystem()) as host:
        assert host.read(0, BLOCK) == b"r" * BLOCK


def test_a_key_for_one_start_does_not_wait_for_a_later_disk(served):
    Tenant(served).fill()
    served.config["caches"][0]["volumes"][0]["accept_disk"] = True
    served.reload()
    (served.folder / "other.img").write_bytes(bytes(8 * MIB))
    (served.folder / "other.img").rename(served.folder / "a.img")
    served.rpc("bdev_aio_delete", name="a_disk")
    wait_until(lambda: served.faults() == {("not-attached", "a")}, "the refusal")
