"""What this process may really use."""

import ctypes
import math
import os
import platform
import re
from contextlib import suppress
from pathlib import Path

from deeptest_cli.errors import UserError

_SCHEDULER_VARIABLES = ("SLURM_CPUS_PER_TASK", "NSLOTS", "LSB_DJOB_NUMPROC", "NCPUS")
_INT8_FLAGS = ("amxint8", "avx512vnni", "avx512f", "avxvnni", "avx2", "i8mm", "asimddp")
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
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", device):
        raise UserError(f"there is no --device {device}.", "Give auto, cpu, cuda, cuda:N or mps.")


def cpu_flags() -> set[str]:
    """In lower case, without underscores. NumPy knows the common ones on every system, and Linux the newer ones."""
    from numpy._core._multiarray_umath import __cpu_features__

    flags = {name.lower() for name, present in __cpu_features__.items() if present}
    with suppress(OSError):
        listed = re.search(r"^(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
        flags |= set(listed[1].split() if listed else ())
    return {flag.replace("_", "") for flag in flags}


def cpu_family() -> str:
    """The instructions by which ONNX Runtime chooses its kernels, which round in their own ways."""
    flags, kind = cpu_flags(), {"amd64": "x86_64", "aarch64": "arm64"}.get(name := platform.machine().lower(), name)
    best = next((flag for flag in _INT8_FLAGS if flag in flags), None)
    return f"{kind} {best}" if best else kind


def has_bf16() -> bool:
    return bool(cpu_flags() & {"avx512bf16", "amxbf16", "bf16"})


def keep_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the kernel, only to fault it in again at once."""
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_M_MMAP_THRESHOLD, 1 << 28)
        mallopt(_M_TRIM_THRESHOLD, 1 << 29)
