"""One NVMe/TCP queue: a connection, and the commands in flight on it. No digests, no TLS.

Every command that is submitted ends exactly once: with the target's status, or as LOST.
"""

import contextlib
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass, field

from .target import LOOPBACK
from .wait import PATIENCE_S

LOST = -1
"""The status of a command whose connection ended first. It may or may not have taken effect."""

_CONNECT_REQUEST, _CONNECT_REPLY, _COMMAND, _RESPONSE = 0, 1, 4, 5
_HOST_DATA, _TARGET_DATA, _READY_TO_TRANSFER = 6, 7, 9
_LAST_PDU, _SUCCESS = 0x04, 0x08
_SGL_IN_CAPSULE, _SGL_TRANSPORT = 0x01, 0x5A
_USES_SGL = 0x40
_DO_NOT_RETRY = 0x8000
IN_CAPSULE_BYTES = 4096

_HEADER = struct.Struct("<BBBBI")
_ENTRY = struct.Struct("<BBHI16xQI3xB24s")
_COMPLETION = struct.Struct("<Q4xHH")
_TRANSFER = struct.Struct("<HHII4x")


@dataclass(eq=False)
class Command:
    """An NVMe command, and its outcome once `status` is set."""

    opcode: int
    namespace: int = 0
    dwords: bytes = b""
    """Command dwords 10 to 15."""
    payload: bytes = b""
    read_bytes: int = 0
    fuse: int = 0
    """1 for the first half of a fused command, and 2 for the second."""
    on_end: Callable[["Command"], None] | None = None
    status: int | None = None
    do_not_retry: bool = False
    """Whether the target said that the failed command must not be sent again."""
    result: int = 0
    data: bytearray = field(default_factory=bytearray)


class Queue:
    """A connection that has passed the transport's handshake."""

    def __init__(self, port: int, ip: str = LOOPBACK) -> None:
        self.socket = socket.create_connection((ip, port), PATIENCE_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.in_flight: dict[int, Command] = {}
        self.is_open = True
        self._input = bytearray()
        self._last_id = 0
        self._most_data_bytes = 0
        self._send(_HEADER.pack(_CONNECT_REQUEST, 0, 128, 0, 128).ljust(128, b"\0"))
        while self.is_open and not self._most_data_bytes:
            self.receive()

    def submit(self, command: Command) -> None:
        """Sends `command`, without waiting for its end."""
        if not self.is_open:
            self._end(command, LOST)
            return
        self._last_id = (self._last_id + 1) % 0xFFFF
        while self._last_id in self.in_flight:
            self._last_id = (self._last_id + 1) % 0xFFFF
        self.in_flight[self._last_id] = command
        command.data = bytearray(command.read_bytes)
        inline = command.payload if len(command.payload) <= IN_CAPSULE_BYTES else b""
        entry = _ENTRY.pack(
            *(command.opcode, _USES_SGL | command.fuse, self._last_id, command.namespace),
            *(0, len(command.payload) or command.read_bytes),
            *(_SGL_IN_CAPSULE if inline else _SGL_TRANSPORT, command.dwords),
        )
        size = _HEADER.size + _ENTRY.size
        header = _HEADER.pack(_COMMAND, 0, size, size if inline else 0, size + len(inline))
        self._send(header + entry + inline)

    def receive(self) -> None:
        """Waits for bytes from the target, and ends the commands that they complete."""
        try:
            received = self.socket.recv(1 << 18)
        except ConnectionError:
            received = b""
        if not received:
            self.close()
            return
        self._input += received
        while len(self._input) >= _HEADER.size:
            kind, flags, _, data_at, size = _HEADER.unpack_from(self._input)
            if len(self._input) < size:
                break
            pdu = self._input[:size]
            del self._input[:size]
            self._handle(kind, flags, data_at, pdu)

    def close(self) -> None:
        """Drops the connection, and with it the commands in flight."""
        self.is_open = False
        self.socket.close()
        while self.in_flight:
            self._end(self.in_flight.popitem()[1], LOST)

    def _handle(self, kind: int, flags: int, data_at: int, pdu: bytearray) -> None:
        if kind == _RESPONSE:
            result, command_id, status = _COMPLETION.unpack_from(pdu, _HEADER.size)
            command = self.in_flight.pop(command_id)
            command.result = result
            command.do_not_retry = bool(status & _DO_NOT_RETRY)
            self._end(command, status >> 1 & 0x7FF)
        elif kind == _TARGET_DATA:
            command_id, _, offset, size = _TRANSFER.unpack_from(pdu, _HEADER.size)
            self.in_flight[command_id].data[offset : offset + size] = pdu[data_at:]
            if flags & _SUCCESS:
                self._end(self.in_flight.pop(command_id), 0)
        elif kind == _READY_TO_TRANSFER:
            self._send_payload(*_TRANSFER.unpack_from(pdu, _HEADER.size))
        elif kind == _CONNECT_REPLY:
            (self._most_data_bytes,) = struct.unpack_from("<I", pdu, 12)
        else:
            raise ConnectionError(f"the target sent a PDU of type {kind}: {pdu[:32].hex()}")

    def _send_payload(self, command_id: int, tag: int, offset: int, size: int) -> None:
        payload, end = self.in_flight[command_id].payload, offset + size
        header_bytes = _HEADER.size + _TRANSFER.size
        for start in range(offset, end, self._most_data_bytes):
            piece = payload[start : min(start + self._most_data_bytes, end)]
            flags = _LAST_PDU if start + len(piece) == end else 0
            total = header_bytes + len(piece)
            header = _HEADER.pack(_HOST_DATA, flags, header_bytes, header_bytes, total)
            self._send(header + _TRANSFER.pack(command_id, tag, start, len(piece)) + piece)

    def _send(self, pdu: bytes) -> None:
        # Acknowledgements may still wait to be read, so only `receive` closes a broken connection.
        with contextlib.suppress(ConnectionError):
            self.socket.sendall(pdu)

    @staticmethod
    def _end(command: Command, status: int) -> None:
        command.status = status
        if command.on_end:
            command.on_end(command)
