"""One Debian 13 guest serves these tests. It installs the package that was made on this machine."""

import pytest

from harness.box import Box, box_guest


@pytest.fixture(scope="session")
def installed_box(tmp_path_factory):
    folder = tmp_path_factory.mktemp("box")
    print(f"The guest's console is in {folder / 'guest.log'}")
    with box_guest(folder) as guest:
        box = Box(guest)
        box.install()
        box.run("systemctl disable --now postgresql")
        yield box
    for image in folder.glob("*.img"):
        image.unlink()


@pytest.fixture
def box(installed_box):
    yield installed_box
    print(installed_box.run("journalctl --no-pager -o cat -n 40 -u zcache -u tlshd", "dmesg | tail -n 15"))
    installed_box.reset()
