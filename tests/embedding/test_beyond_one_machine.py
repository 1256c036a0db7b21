import os
import subprocess
import time
from pathlib import Path

import pytest

from tests.samples import DEEPTEST, features_in, ids_in, photos, recordings


def test_merged_shards_equal_one_run(cli):
    flags = "--net raw --window 0.1"
    cli("embed", recordings("a", 3), flags, "-o whole.h5")
    shards = [cli(f"embed a {flags} --shard {index}/4").out.strip() for index in range(4)]
    assert "missing: 4/4" in cli.refusal("merge", *shards[1:])
    assert "twice" in cli.refusal("merge", *shards, shards[0])
    cli(f"embed a {flags} --noise 1 --shard 4/4 -o noisy.h5")
    assert "noise" in cli.refusal("merge noisy.h5", *shards[1:])
    assert cli("merge", *shards).out == "a.h5\n"
    assert ids_in("a.h5") == ids_in("whole.h5") and (features_in("a.h5") == features_in("whole.h5")).all()
    assert cli.json("info a.h5") == cli.json("info whole.h5")


def listening(pid):
    import psutil

    family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return {found.laddr.ip for member in family for found in member.net_connections() if found.status == "LISTEN"}


def test_local_workers_write_the_same_file_and_listen_on_loopback_only(cli):
    psutil = pytest.importorskip("psutil")
    cli("embed", photos("a", 60), "--net raw --no-cache -o whole.h5")
    child = subprocess.Popen([*DEEPTEST, "embed", "a", "--net", "raw", "--scheduler", "local", "--workers", "2"])
    addresses = set()
    while child.poll() is None:
        try:
            addresses |= listening(child.pid)
        except psutil.Error:
            continue
        time.sleep(0.05)
    assert (child.returncode, addresses) == (0, {"127.0.0.1"})
    assert Path("a.h5").read_bytes() == Path("whole.h5").read_bytes()


def test_a_killed_worker_loses_nothing(cli):
    distributed = pytest.importorskip("distributed")
    cli("embed", photos("a", 600, size=(300, 300), suffix="jpg"), "--net raw --no-cache -o whole.h5")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        victim = min(client.run(os.getpid).values())
        child = subprocess.Popen([*DEEPTEST, "embed", "a", "--net", "raw", "--scheduler", cluster.scheduler_address])
        while len(list(Path(os.environ["DEEPTEST_CACHE"]).glob("features/*/*/*"))) < 60 and child.poll() is None:
            time.sleep(0.005)
        os.kill(victim, 9)
        assert child.poll() is None
        assert child.wait(120) == 0
    assert Path("a.h5").read_bytes() == Path("whole.h5").read_bytes()
