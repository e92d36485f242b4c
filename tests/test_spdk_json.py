"""`--json` refuses by name what SPDK would fail on, and nothing else."""

import json

import pytest

from harness import devices
from harness.rig import FILES, VOLUME
from harness.served import refusal, zcache

MALLOC = {"name": "disk", "num_blocks": 256, "block_size": 4096}
NQN = "nqn.2026-01.test.zcache:json"


def write(folder, *parts):
    """Each part is a subsystem, a method and its parameters."""
    subsystems = [
        {"subsystem": subsystem, "config": [{"method": method, "params": params}]}
        for subsystem, method, params in parts
    ]
    path = folder / "spdk.json"
    path.write_text(json.dumps({"subsystems": subsystems}))
    return path


@pytest.mark.parametrize(
    ("part", "named"),
    [
        (("bdev", "bdev_mallok_create", MALLOC), "no method `bdev_mallok_create`"),
        (("bdev", "bdev_malloc_create", MALLOC | {"colour": 1}), "`bdev_malloc_create` has no key `colour`"),
        (("bdev", "bdev_nvme_set_options", {"flush": True}), "`bdev_nvme_set_options` has no key `flush`"),
        (
            ("nvmf", "nvmf_subsystem_add_ns", {"nqn": NQN, "namespace": {"bdev": "disk"}}),
            "`nvmf_subsystem_add_ns` has no key `namespace.bdev`",
        ),
    ],
)
def test_a_check_and_a_start_name_what_spdk_lacks(tmp_path, part, named):
    path = write(tmp_path, ("bdev", "bdev_wait_for_examine", {}), part)
    for flags in (["--check"], ["--rpc-socket", tmp_path / "rpc.sock"]):
        message = refusal("serve", "--json", path, *flags)
        assert f"{path}: subsystems[1].config[0]: " in message and named in message


def test_what_spdk_ignores_is_not_refused(tmp_path, start_target):
    path = write(
        tmp_path,
        ("iscsi", "iscsi_set_options", {"node_base": "iqn.2016-06.io.spdk"}),
        ("nvmf", "nvmf_create_transport", {"trtype": "TCP", "of_another_transport": 1}),
        ("bdev", "bdev_malloc_create", MALLOC),
    )
    assert zcache("serve", "--check", "--json", path).returncode == 0
    assert "disk" in start_target(cores=1, flags=["--json", path]).bdevs()


def test_a_saved_config_passes_the_check(tmp_path, make_rig):
    rig = make_rig(FILES, cores=1, iops_limit=1000)
    rig.target.export(VOLUME)
    devices.faulty(rig.target, devices.delayed(rig.target, "slow", devices.null(rig.target, "null", 4096), 1))
    names = [subsystem["subsystem"] for subsystem in rig.rpc("framework_get_subsystems")]
    saved = [{"subsystem": name, "config": rig.rpc("framework_get_config", name=name)} for name in names]
    path = tmp_path / "saved.json"
    path.write_text(json.dumps({"subsystems": saved}))
    assert "bdev_zcache_create" in path.read_text()
    ran = zcache("serve", "--check", "--json", path)
    assert ran.returncode == 0, ran.stderr
