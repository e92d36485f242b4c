"""The table of cases."""

from dataclasses import replace

from harness.units import GIB, KIB, MIB

from .local import Local
from .memory import Memory
from .remote import Remote
from .subjects import Stack
from .tail import Tail
from .traffic import Claim

_ONE_CORE = {
    "hits": Local("Read hits, 512 MiB", Stack(512 * MIB), "randread", Claim.HITS),
    "misses": Local("Read misses, 64 GiB", Stack(64 * GIB), "randread", Claim.MISSES),
    "writes": Local("Write-back writes, 512 MiB", Stack(512 * MIB, "write-back"), "randwrite", Claim.STORES),
    "hot": Local("Read hits, one hot 16 MiB", Stack(16 * MIB), "randread", Claim.HITS, shared=True),
}
_TWO_CORES = {
    f"{name}-2": replace(case, title=f"{case.title}, two cores", cores=2) for name, case in _ONE_CORE.items()
}

_REMOTE = {
    "tcp-hits": Remote("NVMe/TCP, 4 KiB read hits"),
    "tcp-large": Remote("NVMe/TCP, 128 KiB read hits, depth 16", io_bytes=128 * KIB, depth=16),
    "tcp-mix": Remote("NVMe/TCP, 70% reads, 30% write-back", read_percent=70),
    "tcp-latency": Remote("NVMe/TCP, read hits at depth 1", depth=1),
}

CASES: dict[str, Local | Remote | Tail | Memory] = {
    **_ONE_CORE,
    **_TWO_CORES,
    "large-writes": replace(
        _ONE_CORE["writes"], title="Write-back writes of 128 KiB, depth 16", io_bytes=128 * KIB, depth=16
    ),
    **_REMOTE,
    "tail": Tail("Hit latency during eviction and cleaning"),
    "memory": Memory("Memory and the cost of a hit, before a 16 TiB disk"),
}

GROUPS = {
    "main": ["hits", "misses", "writes"],
    "scaling": list(_TWO_CORES),
    "tcp": list(_REMOTE),
}
