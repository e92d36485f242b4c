"""Who can reach a target: hosts, keys and the RPC socket. The host is SPDK's own initiator."""

import json
import stat

import pytest

from harness.access import DHCHAP, FRIEND, STRANGER, TLS, guarded, is_served, key, key_file
from harness.host import Host
from harness.served import NQN, Served, one_volume, refusal, write_config, zcache
from harness.target import free_port
from harness.tools import rpc_py
from harness.units import BLOCK


@pytest.mark.parametrize("address", ["0.0.0.0:4420", "[::]:4420", "192.0.2.1"])
def test_a_listener_beyond_loopback_needs_a_choice_of_hosts(tmp_path, address):
    def check(**access):
        config = one_volume(address)
        config["subsystems"][0] |= access
        return zcache("serve", "--check", "--config", write_config(tmp_path, config))

    assert check().returncode == 1
    assert "list `hosts`, or set `allow_any_host: true`" in check().stderr
    assert check(allow_any_host=True).returncode == 0
    assert check(hosts=[{"nqn": FRIEND}]).returncode == 0
    assert "contradicts `hosts`" in check(hosts=[{"nqn": FRIEND}], allow_any_host=True).stderr


def test_only_a_listed_host_is_served(start_target):
    export = start_target(Served, config=guarded()).subsystem()
    initiator = start_target(cores=1)
    assert not is_served(initiator, export, STRANGER)
    assert is_served(initiator, export)


def test_dhchap_needs_the_right_key_on_both_sides(tmp_path, start_target):
    files = {
        "dhchap_key_file": key_file(tmp_path / "host.key", key(DHCHAP, 1) + "\n"),
        "dhchap_controller_key_file": key_file(tmp_path / "target.key", key(DHCHAP, 2) + "\r\n", "utf-16"),
    }
    export = start_target(Served, config=guarded(**files)).subsystem()
    initiator = start_target(cores=1)
    assert not is_served(initiator, export)
    assert not is_served(initiator, export, dhchap_key=key(DHCHAP, 3))
    assert not is_served(initiator, export, STRANGER, dhchap_key=key(DHCHAP, 1))
    assert not is_served(initiator, export, dhchap_key=key(DHCHAP, 1), dhchap_ctrlr_key=key(DHCHAP, 3))
    assert is_served(initiator, export, dhchap_key=key(DHCHAP, 1), dhchap_ctrlr_key=key(DHCHAP, 2))


def test_tls_needs_the_right_key(tmp_path, start_target):
    config = guarded(tls_key_file=key_file(tmp_path / "tls.key", key(TLS, 1) + "\n"))
    export = start_target(Served, config=config).subsystem()
    initiator = start_target(cores=1)
    assert not is_served(initiator, export)
    assert not is_served(initiator, export, psk=key(TLS, 2))
    assert not is_served(initiator, export, STRANGER, psk=key(TLS, 1))
    assert is_served(initiator, export, psk=key(TLS, 1))


def test_keys_carry_data_and_stay_out_of_logs_and_saved_configs(tmp_path, start_target):
    texts = {"dhchap_key_file": key(DHCHAP, 1), "tls_key_file": key(TLS, 2)}
    files = {role: key_file(tmp_path / role, text + "\n") for role, text in texts.items()}
    far = start_target(Served, config=guarded(**files))
    remote = {"address": far.subsystem().port, "nqn": NQN, "host_nqn": FRIEND, **files}
    near = start_target(Served, config=one_volume(free_port(), disk={"nvme_tcp": remote}))
    with Host(near.subsystem()) as host:
        host.write(0, b"s" * BLOCK, fua=True)
    assert far.stats("volume")["writes"] == 1

    saved = [rpc_py(target, "save_config").stdout for target in (far, near)]
    shown = [*saved, far.log(), near.log(), json.dumps(far.rpc("keyring_get_keys"))]
    assert all(files["tls_key_file"] in config for config in saved)
    assert not [text for text in shown for secret in texts.values() if secret.split(":")[2][:16] in text]

    near.stop()
    far.stop()
    (tmp_path / "saved.json").write_text(saved[0])
    start_target(cores=1, flags=["--json", tmp_path / "saved.json"])
    initiator = start_target(cores=1)
    assert not is_served(initiator, far.subsystem(), psk=key(TLS, 2))
    assert is_served(initiator, far.subsystem(), psk=key(TLS, 2), dhchap_key=key(DHCHAP, 1))


@pytest.mark.parametrize(
    ("text", "mode", "cause"),
    [
        (key(DHCHAP, 1), 0o640, "is open to other users (mode 640)"),
        (key(TLS, 1), 0o600, "as `nvme gen-dhchap-key` prints it"),
        (key(DHCHAP, 1)[:30] + key(DHCHAP, 2)[30:], 0o600, "does not hold one whole key"),
    ],
    ids=["readable", "other-kind", "damaged"],
)
def test_a_bad_key_file_is_refused_without_being_shown(tmp_path, text, mode, cause):
    config = write_config(tmp_path, guarded(dhchap_key_file=key_file(tmp_path / "key", text)))
    (tmp_path / "key").chmod(mode)
    message = refusal("serve", "--config", config, "--rpc-socket", tmp_path / "rpc.sock")
    assert "subsystems[0].hosts[0].dhchap_key_file" in message and cause in message
    assert text.split(":")[2][:16] not in message


def test_a_key_file_left_blank_does_not_turn_authentication_off(tmp_path):
    config = write_config(tmp_path, guarded(dhchap_key_file=None))
    assert "dhchap_key_file: the value is empty" in refusal("serve", "--check", "--config", config)


def test_a_key_pasted_into_the_config_is_not_shown(tmp_path):
    for host in ({"dhchap_key_file": key(DHCHAP, 1)}, {"tls_key": key(TLS, 1)}):
        config = write_config(tmp_path, guarded(**host))
        message = refusal("serve", "--config", config, "--rpc-socket", tmp_path / "rpc.sock")
        assert "put it in a file of its own" in message
        assert key(TLS, 1).split(":")[2][:16] not in message


def test_the_socket_and_new_files_are_for_their_owner_alone(start_target):
    class Careless(Served):
        def command(self):
            return ["sh", "-c", 'umask 0 && exec "$@"', "sh", *super().command()]

    target = start_target(Careless, config=one_volume(free_port()))
    for path in (target.socket, target.folder / "flash.img", target.folder / "disk.img"):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0


def test_a_file_in_the_place_of_the_socket_is_kept(tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert "is no socket" in refusal("serve", "--rpc-socket", tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"
