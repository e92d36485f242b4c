"""A JSON-RPC client for a Unix socket. Each call has its own connection, so threads can share it."""

import json
import socket
from pathlib import Path
from typing import Any

from .wait import PATIENCE_S

INVALID_PARAMS = -32602


class RpcError(Exception):
    """The server refused a call."""

    def __init__(self, method: str, code: int, message: str) -> None:
        super().__init__(f"{method}: {message} ({code})")
        self.code = code
        self.message = message


class Rpc:
    """Calls methods as `rpc("bdev_get_bdevs", name="disk")`."""

    def __init__(self, path: Path, timeout_s: float = PATIENCE_S) -> None:
        self.path = path
        self.timeout_s = timeout_s

    def __call__(self, method: str, /, **params: Any) -> Any:
        request: dict[str, Any] = {"jsonrpc": "2.0", "id": 1, "method": method}
        if params:
            request["params"] = params
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(self.timeout_s)
            connection.connect(str(self.path))
            connection.sendall(json.dumps(request, ensure_ascii=False).encode())
            # SPDK ends each reply with a newline, and puts none inside it.
            with connection.makefile("rb") as stream:
                line = stream.readline()
        if not line.endswith(b"\n"):
            raise ConnectionError(f"the server closed the connection during {method}")
        reply = json.loads(line)
        if "error" in reply:
            raise RpcError(method, reply["error"]["code"], reply["error"]["message"])
        return reply["result"]
