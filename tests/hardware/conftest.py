"""One guest with the package installed serves all of these tests. Each leaves the target stopped."""

import pytest

from harness.debian_guest import DebianGuest
from harness.debian_image import provide_debian
from harness.deployment import Deployment, build_package


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guest")
    package, depends = build_package(folder)
    print(f"The guest's console is in {folder / 'guest.log'}")
    with DebianGuest(provide_debian(depends), folder, package) as guest:
        deployment = Deployment(guest)
        deployment.install()
        yield deployment
    for image in folder.glob("*.img"):
        image.unlink()


@pytest.fixture
def machine(installed):
    yield installed
    print(installed.run("journalctl --no-pager -n 60 -u zcache -u zcache-local-host"))
    installed.stop()
