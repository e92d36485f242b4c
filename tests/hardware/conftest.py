"""One guest with the package installed serves all of these tests. Each leaves the target stopped."""

import subprocess

import pytest

from harness.debian_guest import DebianGuest
from harness.debian_image import provide_debian
from harness.deployment import Deployment
from harness.paths import ROOT, built


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guest")
    subprocess.run([ROOT / "packaging/build-deb.sh", built("zcache").parent, folder], check=True)
    (package,) = folder.glob("zcache_*.deb")
    depends = subprocess.check_output(["dpkg-deb", "--field", package, "Depends"], text=True).strip()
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
