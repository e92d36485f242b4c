"""A plugin for SPDK's rpc.py, which zcache-rpc loads: zcache's own commands, and only those of SPDK's
that the target has.
"""

import argparse
import json
import socket
import sys
from collections.abc import Callable
from typing import Any

import zcache_rpc

PATIENCE_S = 2
# rpc.py serves these by itself.
OF_THE_CLIENT = {"save_config", "load_config", "save_subsystem_config", "load_subsystem_config"}
# What zcache has in place of the commands that start so.
INSTEAD = {"vhost_": "vhost", "virtio_blk_": "vhost", "ublk_": "ublk", "nbd_": "ublk"}


def methods_of(address: str) -> set[str] | None:
    """What the target at a Unix socket has, or None if none answers."""
    request = {"jsonrpc": "2.0", "id": 1, "method": "rpc_get_methods", "params": {"include_aliases": True}}
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(PATIENCE_S)
            connection.connect(address)
            connection.sendall(json.dumps(request).encode())
            return set(json.loads(connection.makefile().readline())["result"])
    except (OSError, ValueError, KeyError):
        return None


def refusing(name: str, run: Callable[[argparse.Namespace], None]) -> Callable[[argparse.Namespace], None]:
    """Makes a command say so if the target lacks its method."""

    def checked(args: argparse.Namespace) -> None:
        try:
            run(args)
        except Exception as error:
            if "Method not found" not in str(getattr(error, "message", "")):
                raise
            key = next((key for start, key in INSTEAD.items() if name.startswith(start)), None)
            way = f"use `{key}` in its config file" if key else "`zcache-rpc --help` lists those that it has"
            sys.exit(f"zcache-rpc: `{name}` needs a part of SPDK that this target lacks; {way}")

    return checked


def spdk_rpc_plugin_initialize(subparsers: Any) -> None:
    """The entry point that rpc.py calls."""
    zcache_rpc.spdk_rpc_plugin_initialize(subparsers)
    for name, parser in subparsers.choices.items():
        if run := parser.get_default("func"):
            parser.set_defaults(func=refusing(name, run))

    asked = argparse.ArgumentParser(add_help=False)
    asked.add_argument("-s", dest="address", default="/var/tmp/spdk.sock")
    asked.add_argument("--plugin")
    asked.add_argument("-h", "--help", action="store_true")
    known, others = asked.parse_known_args()
    if not others:
        methods = methods_of(known.address)
        listed = subparsers._choices_actions
        if methods is None:
            subparsers.help = "No target answers, so some of these may be commands that it lacks"
        else:
            listed[:] = [entry for entry in listed if entry.dest in methods | OF_THE_CLIENT]
