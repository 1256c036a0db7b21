"""What this process may really use."""

import ctypes
import math
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

from deeptest_cli.errors import UserError

_SCHEDULER_VARIABLES = ("SLURM_CPUS_PER_TASK", "NSLOTS", "LSB_DJOB_NUMPROC", "NCPUS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def usable_cores(cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    """The fewest cores that the affinity mask, a container's quota or a batch scheduler grants."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [int(value) for name in _SCHEDULER_VARIABLES if (value := os.environ.get(name, "")).isdigit()]
    own = Path()
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip().partition("\n")[0])
    quotas = [[folder / "cpu.max"] for folder in (own, *own.parents)]
    for files in (*quotas, [Path("cpu/cpu.cfs_quota_us"), Path("cpu/cpu.cfs_period_us")]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((cgroups / file).read_text() for file in files).split())
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def check_device(device: str) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
        raise UserError(f"there is no --device {device}.", "Give auto, cpu, cuda or cuda:N.")


def resolve_device(device: str) -> str:
    """'cpu' or 'cuda:N'. Imports torch only where there may be a GPU."""
    check_device(device)
    has_driver = shutil.which("nvidia-smi") or any(map(os.path.exists, ("/dev/nvidiactl", "/dev/dxg", "/dev/kfd")))
    if device == "cpu" or (device == "auto" and not has_driver):
        return "cpu"
    import torch

    count, index = torch.cuda.device_count(), int(device.partition(":")[2] or 0)
    if index < count and torch.cuda.is_available():
        return f"cuda:{index}"
    if device == "auto":
        return "cpu"
    raise UserError(f"--device {device} is not available: PyTorch sees {count} CUDA devices.", "Use --device cpu.")


def keep_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the kernel, only to fault it in again at once."""
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_M_MMAP_THRESHOLD, 1 << 28)
        mallopt(_M_TRIM_THRESHOLD, 1 << 29)
