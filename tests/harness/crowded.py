"""The writes of crowded-index.json, whose keys compete for the same buckets of the index.

They are the 700 blocks whose two buckets lie nearest to the start of the index, each written twice. A change
of the hash function needs a new list.
"""

import json

from .checker import Checker
from .paths import ROOT
from .units import BLOCK, MIB

_CASE = json.loads((ROOT / "tests" / "crowded-index.json").read_text())
FLASH_BYTES: int = _CASE["flash_mib"] * MIB
DISK_BYTES: int = _CASE["disk_mib"] * MIB
WRITES: list[int] = _CASE["writes"]


def write_blocks(checker: Checker) -> None:
    """Writes the blocks in order, each once the last is acknowledged."""
    for block in WRITES:
        checker.fill(block * BLOCK, BLOCK)
