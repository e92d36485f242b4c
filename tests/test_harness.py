"""The harness must notice wrong data, or the other tests prove nothing."""

import pytest

from harness import devices
from harness.checker import Checker, Mix
from harness.host import CommandError, Host
from harness.model import Model, WrongDataError
from harness.target import MOST_IO_BYTES, StockTarget
from harness.units import MIB

SECTOR = range(3, 4)
AT = 3 * 512


@pytest.fixture
def model():
    model = Model(MIB, 512)
    model.acknowledged(SECTOR, 2)
    return model


@pytest.mark.parametrize(
    "wrong",
    [
        pytest.param(lambda model: model.content(SECTOR, 1), id="stale"),
        pytest.param(lambda model: bytes(512), id="lost"),
        pytest.param(lambda model: model.content(range(4, 5), 2), id="misplaced"),
        pytest.param(lambda model: Model(MIB, 512, tag=2).content(SECTOR, 2), id="foreign"),
        pytest.param(lambda model: model.content(SECTOR, 2)[:-1] + b"x", id="damaged"),
    ],
)
def test_the_model_refuses_wrong_data(model, wrong):
    model.check(AT, model.content(SECTOR, 2))
    with pytest.raises(WrongDataError, match="sector 3"):
        model.check(AT, wrong(model))


@pytest.mark.parametrize(("first", "second"), [(2, 3), (3, 2)])
def test_a_write_in_doubt_must_read_as_one_value(model, first, second):
    model.perhaps(SECTOR, 3)
    model.check(AT, model.content(SECTOR, first))
    with pytest.raises(WrongDataError):
        model.check(AT, model.content(SECTOR, second))


def test_the_checker_passes_a_plain_disk_and_catches_a_bad_one(start_target):
    target = start_target(StockTarget, cores=1)
    disk = devices.faulty(target, devices.malloc(target, "disk", 16 * MIB, 512))
    with Host(target.export(disk)) as host:
        assert (host.size_bytes, host.block_bytes) == (16 * MIB, 512)
        checker = Checker(host, Model(16 * MIB, 512))
        checker.run(Mix(unmap=2, most_bytes=MOST_IO_BYTES), 500)
        checker.verify()

        devices.inject(target, disk, "read", 1)
        with pytest.raises(CommandError, match="status"):
            host.read(0, 512)
        devices.inject(target, disk, "read", 1, "corrupt_data")
        with pytest.raises(WrongDataError):
            checker.verify(0, 512)
