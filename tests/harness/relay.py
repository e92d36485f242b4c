"""A relay on loopback in front of a remote drive, which can spoil a chosen zone append.

SPDK's own error injection cannot choose: it arms every queue, the journal's too, and over TCP it
completes the command only when that queue next hears from the drive, which may be never.
"""

import contextlib
import socket
import struct
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from .target import LOOPBACK, Export

Fault = Literal["refuse", "cut"]
"""`refuse` answers with an error that allows a retry, and the drive never sees the append. `cut` lets
the append land, and drops every connection in place of its completion."""

_COMMAND, _RESPONSE = 4, 5
_ZONE_APPEND = 0x7D
_INTERNAL_ERROR = 0x06
_HEADER = struct.Struct("<BBBBI")
_ENTRY = struct.Struct("<BxH36xQH")
_COMPLETION = struct.Struct("<12xHH")


@dataclass(frozen=True)
class Append:
    """An append, in the drive's blocks."""

    zone_start: int
    blocks: int


@dataclass
class _Link:
    """The two connections of one NVMe queue."""

    host: socket.socket
    drive: socket.socket
    answering: threading.Lock = field(default_factory=threading.Lock)
    doomed_id: int | None = None

    def answer(self, pdu: bytes) -> None:
        with self.answering:
            self.host.sendall(pdu)

    def cut(self) -> None:
        for end in (self.host, self.drive):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


def _pdus(connection: socket.socket) -> Iterator[bytes]:
    with connection.makefile("rb") as stream:
        while len(header := stream.read(_HEADER.size)) == _HEADER.size:
            size = _HEADER.unpack(header)[-1]
            pdu = header + stream.read(size - _HEADER.size)
            if len(pdu) < size:
                return
            yield pdu


class Relay:
    """Serves `drive` as `export` for the length of a `with` block. It knows no digests and no TLS."""

    def __init__(self, drive: Export) -> None:
        self._drive = drive
        self._listener = socket.create_server((LOOPBACK, 0))
        self.export = replace(drive, port=self._listener.getsockname()[1])
        self.appends: list[Append] = []
        """Every append that was sent to the relay, in order."""
        self.faults = 0
        """How many faults have happened."""
        self._plan: tuple[Fault, int] | None = None
        self._planning = threading.Lock()
        self._links: list[_Link] = []
        self._pumps: list[threading.Thread] = []
        self._acceptor = threading.Thread(target=self._accept, daemon=True)

    def spoil(self, fault: Fault, least_blocks: int = 1) -> None:
        """Spoils the next append that has at least so many blocks."""
        self._plan = (fault, least_blocks)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                link = _Link(
                    self._listener.accept()[0], socket.create_connection((LOOPBACK, self._drive.port))
                )
                self._links.append(link)
                for end, handle in ((link.host, self._from_host), (link.drive, self._from_drive)):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._pumps.append(
                        threading.Thread(target=self._pump, args=(link, end, handle), daemon=True)
                    )
                    self._pumps[-1].start()

    @staticmethod
    def _pump(link: _Link, end: socket.socket, handle: Callable[[_Link, bytes], None]) -> None:
        with contextlib.suppress(OSError):
            for pdu in _pdus(end):
                handle(link, pdu)
        link.cut()

    def _fault_for(self, append: Append) -> Fault | None:
        with self._planning:
            self.appends.append(append)
            if not self._plan or append.blocks < self._plan[1]:
                return None
            fault, self._plan = self._plan[0], None
            return fault

    def _from_host(self, link: _Link, pdu: bytes) -> None:
        if pdu[0] == _COMMAND and pdu[_HEADER.size] == _ZONE_APPEND:
            _, command_id, zone_start, last_block = _ENTRY.unpack_from(pdu, _HEADER.size)
            fault = self._fault_for(Append(zone_start, last_block + 1))
            if fault == "refuse":
                size = _HEADER.size + _COMPLETION.size
                header = _HEADER.pack(_RESPONSE, 0, size, 0, size)
                link.answer(header + _COMPLETION.pack(command_id, _INTERNAL_ERROR << 1))
                self.faults += 1
                return
            if fault == "cut":
                link.doomed_id = command_id
        link.drive.sendall(pdu)

    def _from_drive(self, link: _Link, pdu: bytes) -> None:
        if pdu[0] == _RESPONSE and _COMPLETION.unpack_from(pdu, _HEADER.size)[0] == link.doomed_id:
            self._cut()
            self.faults += 1
        else:
            link.answer(pdu)

    def _cut(self) -> None:
        for link in list(self._links):
            link.cut()

    def __enter__(self) -> Self:
        self._acceptor.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._cut()
        for pump in self._pumps:
            pump.join()
        for end in (self._listener, *(end for link in self._links for end in (link.host, link.drive))):
            end.close()
