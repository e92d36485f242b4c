"""Lost devices, reloads, detaches, resizes, stops and kills overlap under checked I/O, and lose nothing.

ZCACHE_CHAOS_SECONDS says for how long, and ZCACHE_CHAOS_SEED with which choices.
"""

import os

from harness.chaos import Chaos
from harness.devices import sparse_file
from harness.served import NQN, Served
from harness.target import free_port
from harness.units import MIB

SECONDS = float(os.environ.get("ZCACHE_CHAOS_SECONDS", 60))
SEED = int(os.environ.get("ZCACHE_CHAOS_SEED", 1))


def chaos_config(folder):
    def file(name, size_bytes, **keys):
        return {"path": sparse_file(folder / f"{name}.img", size_bytes).name} | keys

    def volume(name, mode, block_size=4096, **options):
        return {"name": name, "disk": file(name, 8 * MIB, block_size=block_size), "mode": mode} | options

    def subsystem(nqn, *names):
        volumes = [{"name": name, "nsid": nsid} for nsid, name in enumerate(names, start=1)]
        return {"nqn": nqn, "volumes": volumes, "listeners": [free_port()]}

    on_zoned = [
        volume("buffered", "write-back", write_buffer_mib=1),
        volume("dirty", "write-back", clean_after_s=3600),
        volume("through", "write-through"),
    ]
    on_plain = [
        volume("limited", "write-around", iops_limit=5000, bandwidth_limit_mib=50),
        volume("sectors", "write-back", block_size=512),
    ]
    return {
        "wait_for_devices_s": 0,
        "caches": [
            {"name": "zoned", "flash": file("zoned", 32 * MIB, zone_size="1MiB"), "volumes": on_zoned},
            {"name": "plain", "flash": file("plain", 32 * MIB), "volumes": on_plain},
        ],
        "subsystems": [
            subsystem(NQN, "buffered", "through", "sectors"),
            subsystem(f"{NQN}2", "dirty", "limited"),
        ],
    }


def test_no_overlap_of_changes_and_accidents_loses_data_or_the_target(start_target, tmp_path, capsys):
    target = start_target(Served, config=chaos_config(tmp_path), cores=2)
    chaos = Chaos(target, SEED)
    try:
        chaos.run(SECONDS)
    finally:
        with capsys.disabled():
            print(f"\n{chaos.report()}")
    assert all(host.counts["good"] > 0 for host in chaos.hosts.values())

    chaos.calm_down()
    for host in chaos.hosts.values():
        host.verify()
    target.stop()
    target.start()
    for name, host in chaos.hosts.items():
        host.verify()
        target.ask("detach", name)
        host.model.check(0, (tmp_path / f"{name}.img").read_bytes())
    target.stop()
