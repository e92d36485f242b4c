"""Linux's own NVMe/TCP host, and the machine that the target shares with it."""

import json

from harness.box import SATA_DISK, SATA_SSD
from harness.deployment import CONFIG, NQN

DEVICES = {"path": SATA_SSD}, {"path": SATA_DISK}
HOST = "nqn.2026-01.test.zcache:host1"
PF_MEMALLOC_NOIO = 0x80000


def keeps_data(box, device):
    box.run(f"dd if=/root/noise of={device} bs=1M oflag=direct status=none")
    return box.run(f"dd if={device} bs=1M count=1 iflag=direct status=none | cmp - /root/noise") == ""


def test_it_connects_with_dhchap_in_both_directions(box):
    box.run("umask 077", *(f"nvme gen-dhchap-key >/etc/zcache/{name}.dhchap" for name in ("host1", "target")))
    keys = {"dhchap_key_file": "host1.dhchap", "dhchap_controller_key_file": "target.dhchap"}
    box.configure(*DEVICES, hosts=[{"nqn": HOST} | keys])
    box.run("systemctl start zcache")

    def line(*names):
        text = box.connect_line()
        for name in names:
            text = text.replace("KEY", f"$(cat /etc/zcache/{name}.dhchap)", 1)
        return text

    for wrong in (line("target", "target"), line("host1", "host1")):
        box.run(f"! {wrong}")
    assert keeps_data(box, box.connect_with(line("host1", "target")))


def test_it_connects_with_tls_and_again_after_a_restart(box):
    box.run("umask 077", "nvme gen-tls-key --hmac 1 >/etc/zcache/host1.tls")
    box.configure(*DEVICES, hosts=[{"nqn": HOST, "tls_key_file": "host1.tls"}])
    insert = f"nvme check-tls-key --insert --identity 0 --hostnqn {HOST} --subsysnqn {NQN}"
    box.run("systemctl start zcache tlshd", f'{insert} --keydata "$(cat /etc/zcache/host1.tls)"')
    device = box.connect_with(box.connect_line())
    assert keeps_data(box, device)
    box.run("systemctl restart zcache")
    assert keeps_data(box, device)


def test_discovery_the_health_log_and_the_write_cache(box):
    box.configure(*DEVICES, listeners=["0.0.0.0:4420", "127.0.0.1:4421"], allow_any_host=True)
    box.run("ip address replace 192.0.2.7/32 dev lo", "systemctl start zcache")
    log = json.loads(box.run("nvme discover -t tcp -a 192.0.2.7 -s 4420 -o json"))
    assert {(entry["traddr"], entry["trsvcid"]) for entry in log["records"]} == {("192.0.2.7", "4420")}
    device = box.connect_with("nvme connect-all -t tcp -a 192.0.2.7 -s 4420")
    assert keeps_data(box, device)
    health = json.loads(box.run(f"nvme smart-log -o json {device}"))
    assert (health["critical_warning"], health["temperature"], health["avail_spare"]) == (0, 298, 100)
    assert int(health["data_units_written"]) == 3
    assert "Not Changeable" in box.run(f"! nvme set-feature {device[:-2]} -f 6 -V 0 2>&1")


def test_with_the_printed_line_a_restart_is_followed_within_a_second(box):
    box.configure(*DEVICES)
    box.run("systemctl start zcache")
    device = box.connect_with(box.connect_line())
    box.run("dmesg --clear", "systemctl restart zcache")
    assert keeps_data(box, device)
    assert "Reconnecting in 1 seconds" in box.run("dmesg")


def test_the_target_stays_out_of_reclaim_and_holds_up_no_login(box):
    box.configure(*DEVICES)
    process = box.run("systemctl start zcache", "systemctl show -P MainPID zcache")
    flags = box.run(f"cat /proc/{process}/task/*/stat").splitlines()
    assert all(int(line.rpartition(")")[2].split()[6]) & PF_MEMALLOC_NOIO for line in flags)
    assert int(box.run(f"grep VmLck /proc/{process}/status").split()[1]) > 0
    box.until("systemctl is-active -q zcache-local-host")
    hanging = "/etc/systemd/system/zcache.service.d/hang.conf"
    box.guest.write(hanging, "[Service]\nExecStart=\nExecStart=/bin/sleep infinity\n")
    # The guest's shell starts after multi-user.target, which waits for the target in any case.
    box.guest.write("/etc/systemd/system/logins.service", LOGINS)
    try:
        box.run("systemctl enable logins")
        box.guest.reboot()
        assert box.run("cat /run/at-login") == "activating"
    finally:
        box.run("systemctl disable logins", f"rm {hanging}", "systemctl daemon-reload")


# It notes the target's state once users may log in, and then ends the start that hangs.
LOGINS = """[Unit]
After=systemd-user-sessions.service
[Service]
ExecStart=/bin/sh -c 'sleep 5; systemctl is-active zcache >/run/at-login; systemctl stop zcache'
[Install]
WantedBy=multi-user.target
"""


def test_sixty_disks_on_sixteen_cores_fit_and_a_check_names_what_is_lacking(box):
    volumes = [{"name": f"v{n}", "disk": {"path": f"/root/{n}.img", "create": "1MiB"}} for n in range(60)]
    cache = {"name": "flash", "flash": DEVICES[0], "volumes": volumes}
    subsystem = {"nqn": NQN, "volumes": [volume["name"] for volume in volumes], "listeners": [4420]}
    box.guest.write(CONFIG, json.dumps({"cores": [1], "caches": [cache], "subsystems": [subsystem]}))
    try:
        # With one core, a sixth of the usual slots is as tight as all of them with sixteen.
        box.run("echo 1000 >/proc/sys/fs/aio-max-nr")
        assert "fs.aio-max-nr" in box.run(f"zcache serve --check --config {CONFIG} 2>&1")
        box.run("echo 10922 >/proc/sys/fs/aio-max-nr", "systemctl start zcache", "zcache status --check")
        assert len(json.loads(box.run("zcache status --json"))) == 60
    finally:
        box.run("echo 65536 >/proc/sys/fs/aio-max-nr")
