"""Real processes, really killed."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from tests.samples import DEEPTEST, photos, process

resource = pytest.importorskip("resource")
COUNT = 400
COMMAND = ["embed", "a", "--net", "raw", "--json"]


@pytest.fixture
def whole(cli):
    cli("embed", photos("a", COUNT, size=(200, 200), suffix="jpg"), "--net raw --no-cache -o whole.h5")
    return Path("whole.h5").read_bytes()


def cached():
    return sum(1 for _ in Path(os.environ["DEEPTEST_CACHE"], "features").glob("*/*/[0-9a-f]*"))


def interrupt(number, after):
    # A shell starts a background job with SIGINT ignored, and its children inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    child = subprocess.Popen([*DEEPTEST, *COMMAND], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, before)
    while cached() < after and child.poll() is None:
        time.sleep(0.001)
    child.send_signal(number)
    return child.communicate()[1], child.returncode


def test_after_kills_at_random_moments_the_same_file_is_written(whole):
    for moment in np.sort(np.random.default_rng(0).integers(5, COUNT // 2, 4)):
        assert interrupt(signal.SIGKILL, moment)[1] == -signal.SIGKILL
        assert not Path("a.h5").exists()
    assert json.loads(process(*COMMAND).stdout)["cached"] >= moment
    assert Path("a.h5").read_bytes() == whole
    assert sorted(os.listdir()) == ["a", "a.h5", "whole.h5"]


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupt_exits_cleanly(number, code, whole):
    assert interrupt(number, 10) == ("", code)
    assert sorted(os.listdir()) == ["a", "whole.h5"]


def test_a_full_disk_keeps_the_old_output_and_the_work(whole):
    process(*COMMAND, "--no-cache")
    full = process(*COMMAND, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)))
    assert full.returncode == 2 and "cannot write a.h5" in full.stderr and "Traceback" not in full.stderr
    assert Path("a.h5").read_bytes() == whole and sorted(os.listdir()) == ["a", "a.h5", "whole.h5"]
    assert json.loads(process(*COMMAND).stdout)["cached"] == COUNT


def test_two_commands_share_an_output_and_the_cache(whole):
    children = [subprocess.Popen([*DEEPTEST, *COMMAND], stdout=subprocess.DEVNULL) for _ in range(3)]
    assert [child.wait() for child in children] == [0, 0, 0]
    assert Path("a.h5").read_bytes() == whole
    assert json.loads(process(*COMMAND).stdout)["cached"] == COUNT and Path("a.h5").read_bytes() == whole
