"""A scriptable NVMe/TCP host for one namespace. Offsets and sizes are in bytes.

`host.write(...)` and its kin wait, and raise on failure. `host.submit(host.writing(...))` does not
wait. Commands take turns on the I/O queues, which the target spreads over its cores.
"""

import itertools
import select
import struct
import uuid
from typing import Self

from .nvme_tcp import LOST, Command, Queue
from .target import Export
from .wait import PATIENCE_S

_FLUSH, _WRITE, _READ, _WRITE_ZEROES, _DATASET_MANAGEMENT = 0x00, 0x01, 0x02, 0x08, 0x09
_GET_LOG_PAGE, _IDENTIFY, _FABRICS = 0x02, 0x06, 0x7F
_PROPERTY_SET, _CONNECT = 0x00, 0x01
_CONFIGURATION_REGISTER, _ENABLE = 0x14, 0x460001
_FUA, _DEALLOCATE = 1 << 30, 1 << 2
_ANY_CONTROLLER = 0xFFFF
_RESERVATION_REGISTER, _RESERVATION_ACQUIRE = 0x0D, 0x11
_KEEP_THROUGH_POWER_LOSS, _DROP_AT_POWER_LOSS = 3 << 30, 2 << 30
_REPLACE_KEY, _WRITE_EXCLUSIVE = 2, 1 << 8
_ACTIVE_NAMESPACES = 2
_ADMIN_DEPTH, _IO_DEPTH = 31, 127


class CommandError(Exception):
    """A command failed, or its connection was lost."""

    def __init__(self, command: Command) -> None:
        outcome = "was lost" if command.status == LOST else f"ended with status {command.status:#x}"
        super().__init__(f"command {command.opcode:#x} ({command.dwords.hex()}) {outcome}")
        self.status, self.do_not_retry = command.status, command.do_not_retry


class Host:
    """A connected controller. One thread at a time may use it."""

    def __init__(
        self, export: Export, queues: int = 2, namespace: int = 1, host_id: uuid.UUID | None = None
    ) -> None:
        self._export = export
        self._namespace = namespace
        self._id = host_id or uuid.uuid4()
        self.nqn = f"nqn.2014-08.org.nvmexpress:uuid:{self._id}"
        self._queues: list[Queue] = []
        controller = self._connect(_ANY_CONTROLLER, _ADMIN_DEPTH).result & 0xFFFF
        enable = struct.pack("<IIQ", 0, _CONFIGURATION_REGISTER, _ENABLE)
        self._run(Command(_FABRICS, _PROPERTY_SET, enable), self._queues[0])
        if queues:
            self.identify()
        for _ in range(queues):
            self._connect(controller, _IO_DEPTH)
        self._turns = itertools.cycle(self._queues[1:])

    def _connect(self, controller: int, depth: int) -> Command:
        names = (self._export.nqn, self.nqn)
        data = struct.pack("<16sH238x256s256s256x", self._id.bytes, controller, *map(str.encode, names))
        dwords = struct.pack("<HHH", 0, len(self._queues), depth)
        self._queues.append(Queue(self._export.port, self._export.ip))
        return self._run(Command(_FABRICS, _CONNECT, dwords, data), self._queues[-1])

    def identify(self) -> bytes:
        """Learns the namespace's size and block size, and returns all that it says of itself."""
        data = self._run(Command(_IDENTIFY, self._namespace, read_bytes=4096), self._queues[0]).data
        self.block_bytes: int = 1 << data[130 + 4 * (data[26] & 0xF)]
        self.size_bytes: int = struct.unpack_from("<Q", data)[0] * self.block_bytes
        return bytes(data)

    def identify_command_set(self) -> bytes:
        """What the controller says of its NVM command set, such as its limits on long commands."""
        command = Command(_IDENTIFY, 0, struct.pack("<I", 6), read_bytes=4096)
        return bytes(self._run(command, self._queues[0]).data)

    def admin(self, opcode: int, *dwords: int, namespace: int = 0, read_bytes: int = 0) -> bytes:
        """Runs an admin command with these dwords from the tenth on, and returns its data."""
        command = Command(opcode, namespace, struct.pack(f"<{len(dwords)}I", *dwords), read_bytes=read_bytes)
        return bytes(self._run(command, self._queues[0]).data)

    def log_page(self, page: int, size: int, offset: int = 0) -> bytes:
        """A part of a log."""
        return self.admin(_GET_LOG_PAGE, (size // 4 - 1) << 16 | page, 0, offset, read_bytes=size)

    def namespaces(self) -> list[int]:
        """The numbers of the subsystem's namespaces."""
        command = Command(_IDENTIFY, 0, struct.pack("<I", _ACTIVE_NAMESPACES), read_bytes=4096)
        return [
            number for number in struct.unpack("<1024I", self._run(command, self._queues[0]).data) if number
        ]

    def reserve(self, key: int, *, persist: bool) -> None:
        """Registers `key`, and takes a reservation that lets only this host write."""
        self._register(0, 0, key, persist=persist)
        action, keys = struct.pack("<I", _WRITE_EXCLUSIVE), struct.pack("<QQ", key, 0)
        self._run(Command(_RESERVATION_ACQUIRE, self._namespace, action, keys))

    def replace_key(self, key: int, new_key: int, *, persist: bool) -> None:
        """Changes this host's reservation key."""
        self._register(_REPLACE_KEY, key, new_key, persist=persist)

    def _register(self, action: int, key: int, new_key: int, *, persist: bool) -> None:
        dwords = struct.pack("<I", action | (_KEEP_THROUGH_POWER_LOSS if persist else _DROP_AT_POWER_LOSS))
        self._run(Command(_RESERVATION_REGISTER, self._namespace, dwords, struct.pack("<QQ", key, new_key)))

    def _range(self, offset: int, size: int, flags: int = 0) -> bytes:
        assert size > 0 and offset % self.block_bytes == size % self.block_bytes == 0
        return struct.pack("<QI", offset // self.block_bytes, size // self.block_bytes - 1 | flags)

    def reading(self, offset: int, size: int) -> Command:
        """A read, not yet submitted."""
        return Command(_READ, self._namespace, self._range(offset, size), read_bytes=size)

    def writing(self, offset: int, data: bytes, fua: bool = False) -> Command:
        """A write, not yet submitted."""
        return Command(_WRITE, self._namespace, self._range(offset, len(data), _FUA * fua), data)

    def zeroing(self, offset: int, size: int) -> Command:
        """A write of zeroes, not yet submitted."""
        return Command(_WRITE_ZEROES, self._namespace, self._range(offset, size))

    def unmapping(self, offset: int, size: int) -> Command:
        """An unmap, not yet submitted."""
        extent = struct.pack("<IIQ", 0, size // self.block_bytes, offset // self.block_bytes)
        return Command(_DATASET_MANAGEMENT, self._namespace, struct.pack("<II", 0, _DEALLOCATE), extent)

    def flushing(self) -> Command:
        """A flush, not yet submitted."""
        return Command(_FLUSH, self._namespace)

    def read(self, offset: int, size: int) -> bytes:
        """Reads, and waits."""
        return bytes(self._run(self.reading(offset, size)).data)

    def write(self, offset: int, data: bytes, fua: bool = False) -> None:
        """Writes, and waits."""
        self._run(self.writing(offset, data, fua))

    def write_zeroes(self, offset: int, size: int) -> None:
        """Writes zeroes, and waits."""
        self._run(self.zeroing(offset, size))

    def unmap(self, offset: int, size: int) -> None:
        """Unmaps, and waits."""
        self._run(self.unmapping(offset, size))

    def flush(self) -> None:
        """Flushes, and waits."""
        self._run(self.flushing())

    @property
    def in_flight(self) -> int:
        """How many commands have not ended."""
        return sum(len(queue.in_flight) for queue in self._queues)

    @property
    def connected(self) -> bool:
        """Whether every queue was still open when it was last read."""
        return all(queue.is_open for queue in self._queues)

    def submit(self, command: Command) -> Command:
        """Sends `command` on the next I/O queue, first waiting for room there."""
        queue = next(self._turns)
        while len(queue.in_flight) >= _IO_DEPTH:
            self.poll()
        queue.submit(command)
        return command

    def poll(self) -> None:
        """Waits until the target sends something, and handles it."""
        busy = {queue.socket.fileno(): queue for queue in self._queues if queue.in_flight}
        poller = select.poll()
        for descriptor in busy:
            poller.register(descriptor, select.POLLIN)
        ready = poller.poll(PATIENCE_S * 1000)
        if not ready:
            raise TimeoutError(f"{self.in_flight} commands got no answer in {PATIENCE_S:.0f} s")
        for descriptor, _ in ready:
            busy[descriptor].receive()

    def drain(self, down_to: int = 0) -> None:
        """Waits until at most `down_to` commands are in flight."""
        while self.in_flight > down_to:
            self.poll()

    def _run(self, command: Command, queue: Queue | None = None) -> Command:
        (queue or self).submit(command)
        while command.status is None:
            self.poll()
        if command.status != 0:
            raise CommandError(command)
        return command

    def close(self) -> None:
        """Drops the connections, and forgets the commands in flight."""
        for queue in reversed(self._queues):
            queue.in_flight.clear()
            queue.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
