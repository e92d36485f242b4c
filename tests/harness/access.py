"""Keys, and whether SPDK's own initiator gets in with them."""

import base64
import random
import struct
import zlib
from pathlib import Path
from typing import Any

from .app import App
from .rpc import RpcError
from .served import one_volume
from .target import Export, free_port
from .wait import wait_until

FRIEND, STRANGER = "nqn.2026-01.test.zcache:friend", "nqn.2026-01.test.zcache:stranger"
DHCHAP, TLS = "DHHC-1:00", "NVMeTLSkey-1:01"


def key(kind: str, seed: int) -> str:
    secret = random.Random(seed).randbytes(32)
    return f"{kind}:{base64.b64encode(secret + struct.pack('<I', zlib.crc32(secret))).decode()}:"


def key_file(path: Path, text: str, encoding: str = "utf-8") -> str:
    path.write_bytes(text.encode(encoding))
    path.chmod(0o600)
    return str(path)


def guarded(**host: Any) -> dict[str, Any]:
    config = one_volume(free_port())
    config["subsystems"][0]["hosts"] = [{"nqn": FRIEND} | host]
    return config


def is_served(initiator: App, export: Export, hostnqn: str = FRIEND, **keys: str) -> bool:
    """Whether `initiator` gets the namespace when it shows these keys."""
    for role, text in keys.items():
        initiator.rpc("keyring_file_add_key", name=role, path=key_file(initiator.folder / role, text))
    params = {"name": "probe", "subnqn": export.nqn, "hostnqn": hostnqn, **export.address()}
    try:
        bdevs = initiator.rpc("bdev_nvme_attach_controller", **params, **{role: role for role in keys})
        initiator.rpc("bdev_nvme_detach_controller", name="probe")
    except RpcError:
        bdevs = []
    wait_until(lambda: not initiator.rpc("bdev_nvme_get_controllers"), "the controller to go")
    for role in keys:
        initiator.rpc("keyring_file_remove_key", name=role)
    return bool(bdevs == ["proben1"])
