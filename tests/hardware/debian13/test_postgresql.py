"""PostgreSQL with data checksums, on a volume whose target is killed."""

from harness.box import SATA_DISK, SATA_SSD

AS_POSTGRES = (
    "cd /; setpriv --reuid postgres --regid postgres --clear-groups env PGDATA=/mnt/data PGHOST=/tmp"
)
BALANCED = (
    "select (select sum(abalance) from pgbench_accounts) = (select sum(delta) from pgbench_history), "
    "(select count(*) from pgbench_history)"
)


def postgres(command):
    return f"{AS_POSTGRES} $(echo /usr/lib/postgresql/*/bin)/{command}"


START = postgres("pg_ctl start -t 300 -l /mnt/data/log -o '-k /tmp -h \"\" -c shared_buffers=4MB'")
STOP = postgres("pg_ctl stop -t 300")


def test_pgbench_runs_across_a_kill_and_every_page_is_whole(box):
    box.configure({"path": SATA_SSD}, {"path": SATA_DISK})
    device = box.connect()
    box.run(f"mkfs.ext4 -qF {device}", f"mount {device} /mnt", "install -d -o postgres /mnt/data")
    box.run(postgres("initdb --data-checksums --locale C"), START, postgres("pgbench -qi postgres 2>&1"))
    writes = box.stats()["writes"]
    report = box.run(
        f"({postgres('pgbench -c 4 -t 300 postgres')}) & sleep 3",
        "systemctl kill --signal=KILL zcache",
        "kill -0 $!",
        "wait $!",
    )
    assert "processed: 1200/1200" in report and writes > 0
    assert box.run("systemctl show -P NRestarts zcache") != "0"
    box.run(
        STOP,
        "umount /mnt",
        "echo 3 >/proc/sys/vm/drop_caches",
        f"e2fsck -fn {device}",
        f"mount {device} /mnt",
    )
    assert "Bad checksums:  0" in box.run(postgres("pg_checksums --check"))
    box.run(START)
    assert box.run(postgres(f"psql -Atc '{BALANCED}' postgres")) == "t|1200"
    box.run(STOP)
