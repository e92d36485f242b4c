"""Two flashes that mirror each other's dirty data: either may go, fail, or return blank or old."""

import json
import shutil

import pytest

from harness import devices
from harness.checker import Mix
from harness.files import SLOW, slow_disk
from harness.rig import FAULTY_FLASH, Layout
from harness.rpc import RpcError
from harness.served import Served, cache_on_file, dirty_volume, refusal, several_caches
from harness.target import free_port
from harness.tenant import Tenant
from harness.units import BLOCK, MIB
from harness.wait import wait_until

HOMES = {"one": "left", "two": "right"}
MIX = Mix(span_bytes=2 * MIB, unmap=0.5, flush=2)


def wait_for_mirrors(target):
    def are_whole():
        places = {name: it["cache_bdev"] for name, it in target.volumes().items() if it["mirrored"]}
        return places.keys() == HOMES.keys() and len(set(places.values())) == 2 and not target.faults()

    wait_until(are_whole, "both volumes to be at home and mirrored")


@pytest.fixture
def box(start_target):
    """A target with two flashes, and a tenant of each one's volume that has written 1 MiB."""
    left = cache_on_file("left", dirty_volume("one", mirror="right"))
    right = cache_on_file("right", dirty_volume("two", mirror="left"))
    right["flash"] |= {"create": "48MiB", "zone_size": "1MiB"}
    target = start_target(Served, config=several_caches(free_port(), left, right) | {"wait_for_devices_s": 0})
    wait_for_mirrors(target)
    tenants = Tenant(target, 1), Tenant(target, 2)
    for tenant, name in zip(tenants, HOMES, strict=True):
        tenant.model.cannot_unmap()
        tenant.fill()
        assert target.stats(name).items() >= {"dirty_blocks": 256, "mirrored_blocks": 256}.items()
    return target, *tenants


def test_a_mirrors_copies_share_no_zone_with_the_caches_own_data(box):
    target = box[0]
    target.ask("clean", "two")
    wait_until(lambda: not target.stats("two")["mirrored_blocks"], "the mirror to drop its copies")
    zones = target.rpc("bdev_zcache_get_zones", name="one")
    used = [zone for zone in zones if zone["class"] == "dirty" and zone["cached_blocks"]]
    assert sum(zone["cached_blocks"] for zone in used) == 256
    assert sum(zone["written_blocks"] for zone in used) < 300, "records add only their headers"


def test_hosts_get_no_error_while_a_flash_goes_and_returns(box):
    target, one, two = box
    uuid, flash = target.stats("one")["uuid"], target.folder / "left.img"
    with one.connected() as first, two.connected() as second:
        with first.load(MIX) as advance_one, second.load(MIX) as advance_two:
            hidden = flash.rename(target.folder / "hidden.img")
            target.rpc("bdev_aio_delete", name="left")
            wait_until(lambda: target.stats("one")["cache_bdev"] == "right", "the take-over")
            wait_until(lambda: target.faults() >= {("unmirrored", name) for name in HOMES}, "the faults")
            assert "unmirrored" in target.ask("status")
            wait_until(lambda: not any(it["dirty_blocks"] for it in target.volumes().values()), "the clean")
            advance_one(100)
            assert target.stats("one").items() >= {"dirty_blocks": 0, "uuid": uuid}.items()
            # This names no other device, so the missing flash is no reason to refuse the file.
            del target.config["caches"][0]["flash"]["create"]
            target.reload()
            hidden.rename(flash)
            wait_for_mirrors(target)
            advance_one(100)
            advance_two(100)
        first.host.flush()
        second.host.flush()
    assert target.stats("one")["absent_volumes"] == target.stats("two")["absent_volumes"] == []
    target.restart()
    one.verify()
    two.verify()


def test_a_volume_stays_up_if_its_home_goes_again_as_it_returns(start_target, tmp_path):
    left = cache_on_file("left", dirty_volume("one", mirror="right")) | {"flash": {"bdev": SLOW}}
    config = several_caches(free_port(), left, cache_on_file("right"))
    target = start_target(Served, config=config, flags=slow_disk(tmp_path, 32 * MIB))
    wait_until(lambda: target.stats("one")["mirrored"], "the mirror")
    one, (record,) = Tenant(target), tmp_path.glob("*.disk")

    def holder():
        return json.loads(record.read_text())["cache_id"]

    one.fill()
    home = holder()
    target.rpc("bdev_delay_delete", name=SLOW)
    wait_until(lambda: holder() != home, "the take-over")
    latencies = {f"{share}_read_latency": 0 for share in ("avg", "p99")}
    latencies |= {f"{share}_write_latency": 200_000 for share in ("avg", "p99")}
    with one.connected() as checker:
        target.rpc("bdev_delay_create", name=SLOW, base_bdev_name="slow_file", **latencies)
        wait_until(lambda: holder() == home, "the record to name the home")
        target.rpc("bdev_delay_delete", name=SLOW)
        checker.verify()
    assert target.stats("one")["cache_bdev"] == "right"


@pytest.mark.parametrize("has_folder", [True, False], ids=["folder", "empty-folder"])
@pytest.mark.parametrize("fate", ["missing", "blank", "old"])
def test_a_start_after_the_loss_of_a_flash_has_every_write(box, fate, has_folder):
    target, one, two = box
    flash = target.folder / "left.img"
    target.stop()
    old = shutil.copy(flash, target.folder / "old.img")
    target.start()
    one.fill(2 * MIB)
    two.fill(2 * MIB)
    target.kill()
    if fate == "old":
        shutil.copy(old, flash)
    else:
        flash.unlink()
    if fate == "blank":
        devices.sparse_file(flash, 32 * MIB)
    if not has_folder:
        for file in [*target.folder.glob("*.disk"), *target.folder.glob("*.seen")]:
            file.unlink()
    target.start()
    one.verify()
    two.verify()
    target.reload()
    wait_for_mirrors(target)
    one.verify()


def test_a_reload_takes_a_mirror_away_and_gives_one_that_has_no_volumes(box):
    target, one, _ = box
    with one.connected() as checker, checker.load(MIX) as advance:
        del target.entry("one")["mirror"]
        target.reload()
        assert not target.faults() and not target.stats("one")["mirrored"]
        wait_until(lambda: target.stats("two")["absent_volumes"] == [], "the copies to be dropped")
        target.config["caches"].append(cache_on_file("Spare"))
        assert "unless it is the `mirror`" in target.refuse_reload()
        for name, cause in [("left", "own cache"), ("spare", "no cache is named")]:
            target.entry("two")["mirror"], target.entry("one")["mirror"] = "Spare", name
            assert cause in target.refuse_reload()
        target.entry("one")["mirror"] = "Spare"
        target.reload()
        wait_for_mirrors(target)
        advance(100)
    assert "change it there" in refusal("set", "one", "mirror=right", "-s", target.socket)
    target.kill()
    (target.folder / "left.img").unlink()
    target.start()
    one.verify()


def test_damaged_dirty_blocks_are_repaired_by_a_read_and_by_a_verify(box):
    target, one, two = box
    target.stop()
    flash = target.folder / "left.img"
    image = bytearray(flash.read_bytes())
    blocks = {at: image[at : at + BLOCK] for at in range(0, len(image), BLOCK)}
    payloads = [at for at, block in blocks.items() if any(block) and block == block[:16] * (BLOCK // 16)]
    assert len(payloads) == 512
    for at in payloads:
        image[at + 2000] ^= 1
    flash.write_bytes(image)
    target.start()
    one.verify()
    assert target.stats("one")["repaired_blocks"] == 256
    assert "both copies of 1 MiB of dirty data; 256 blocks were repaired" in target.ask("verify", "two")
    assert "; 0 blocks were repaired" in target.ask("verify", "one")
    target.kill()
    (target.folder / "right.img").unlink()
    target.start()
    one.verify()
    two.verify()


def test_a_volume_of_an_rpc_outlasts_each_of_its_flashes_in_turn(make_rig):
    layout = Layout(faulty=True, disk_bytes=8 * MIB, disk_block_bytes=512)
    rig = make_rig(layout, create=False, mode="write-back", clean_after_s=3600, write_buffer_mib=1)
    with pytest.raises(RpcError, match="mirror: cache_bdev 'other'"):
        rig.create(mirror="other")
    devices.malloc(rig.target, "other", 32 * MIB)
    rig.create(mirror="other")
    checker = rig.connect()

    def wait_for(flash, mirror, is_mirrored):
        wanted = {"cache_bdev": flash, "mirror": mirror, "mirrored": is_mirrored, "moving": False}
        wait_until(lambda: rig.stats().items() >= wanted.items(), str(wanted))
        advance(200)

    with checker.load(MIX) as advance:
        wait_for(rig.flash, "other", True)
        devices.inject(rig.target, FAULTY_FLASH, "all")
        wait_for("other", rig.flash, False)
        devices.heal(rig.target, FAULTY_FLASH)
        wait_for("other", rig.flash, True)
        rig.rpc("bdev_malloc_delete", name="other")
        wait_for(rig.flash, "other", False)
        rig.set_options(mirror=devices.malloc(rig.target, "third", 32 * MIB))
        wait_for(rig.flash, "third", True)
    checker.verify()
    rig.delete()
    rig.verify_disk()
    assert not rig.rpc("bdev_get_bdevs", name="third")[0]["claimed"]
