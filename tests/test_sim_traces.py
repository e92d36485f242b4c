"""`zcache sim` on traces as their tools leave them."""

import gzip
import json
import lzma
import struct

import pytest

from harness.served import refusal, zcache
from harness.units import BLOCK

QUEUED_READ = 0x0011_0001
BLOCKS = [0, 700, 90, 0, 700, 3000, 0, 90]


def blktrace(timed_blocks, order="<"):
    layout = struct.Struct(order + "IIQQIIIIIHH")
    return b"".join(
        layout.pack(0x65617407, time, time, 8 * block, BLOCK, QUEUED_READ, 1, 8 << 20, 0, 0, 0)
        for time, block in timed_blocks
    )


TRACES = {
    "blktrace": blktrace(enumerate(BLOCKS), ">"),
    "disksim": "".join(f"0.5 0 {8 * block} 8 1\n" for block in BLOCKS).encode(),
    "fiu": "".join(f"5 1 cat {8 * block} 8 R 8 0 {block:032x}\n" for block in BLOCKS).encode(),
    "oraclegeneral": b"".join(struct.pack("<IQIq", 5, block, BLOCK, -1) for block in BLOCKS),
}


def exported(*arguments, **settings):
    """The first block of each read, and the messages."""
    ran = zcache("sim", "--export", *arguments, **settings)
    assert ran.returncode == 0, ran.stderr
    return [int(row.split()[2]) // BLOCK for row in ran.stdout.splitlines() if " read " in row], ran.stderr


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress], ids=["plain", "gzip", "xz"])
@pytest.mark.parametrize("name", TRACES)
def test_every_format_gives_the_same_hits(tmp_path, name, pack):
    trace = tmp_path / "trace"
    trace.write_bytes(pack(TRACES[name]))
    for flags in ([], ["--format", name.upper()]):
        # A share of the footprint takes two passes, and the assumption is still printed once.
        ran = zcache("sim", trace, "--cache-size", "4096/1", "--json", *flags)
        hits = {
            case["cache"]: (case["read_hit_blocks"], case["read_blocks"]) for case in json.loads(ran.stdout)
        }
        assert hits == {"zcache": (4, 8), "lru": (4, 8)}
        assert ran.stderr.count(f"read as {name}, assuming") == (0 if name == "blktrace" else 1)


@pytest.mark.parametrize(("name", "scale"), [("disksim", 8), ("fiu", 8), ("oraclegeneral", 1)])
def test_a_given_unit_replaces_the_assumption(tmp_path, name, scale):
    (tmp_path / "trace").write_bytes(TRACES[name])
    assert exported(tmp_path / "trace", "--sector-size", "4K") == ([scale * block for block in BLOCKS], "")


@pytest.fixture
def cpus(tmp_path):
    """A folder with the files of three CPUs, of which the first was idle, and one of another disk."""
    events = list(enumerate(BLOCKS))
    for cpu, own in {0: [], 2: events[1::2], 10: events[::2]}.items():
        (tmp_path / f"sda.blktrace.{cpu}").write_bytes(blktrace(own))
    (tmp_path / "sda.blktrace.2.xz").write_bytes(lzma.compress(blktrace(events[1::2])))
    (tmp_path / "sdb.blktrace.1").write_bytes(blktrace([(3, 55)]))
    return tmp_path


def test_the_files_of_all_cpus_are_found_and_merged(cpus):
    note = "zcache: merging the files of 3 CPUs, sda.blktrace.0 to sda.blktrace.10\n"
    for name in ("sda", "sda.blktrace.0", "sda.blktrace.10"):
        assert exported(name, cwd=cpus) == (BLOCKS, note)
    assert exported(cpus / "sda.blktrace.2.xz", cpus / "sda.blktrace.10") == (BLOCKS, "")
    with (cpus / "sda.blktrace.2").open() as one:
        assert exported("-", stdin=one) == (BLOCKS[1::2], "")


def test_a_refusal_names_the_file_at_fault(cpus):
    assert "overwrite the trace" in refusal("sim", "sda", "--plot", "sda.blktrace.10", cwd=cpus)
    (cpus / "text").write_bytes(TRACES["fiu"])
    assert "text is not binary blktrace" in refusal("sim", "sda.blktrace.2", "text", cwd=cpus)
    (cpus / "sda.blktrace.2").write_bytes(blktrace(enumerate(BLOCKS))[:100])
    cut = "sda.blktrace.2: the record at byte 96: the trace is cut short at byte 100"
    assert cut in refusal("sim", "sda", cwd=cpus)
