"""Which device runs a network. torch is imported only where there may be a GPU."""

import os
import platform
import shutil
import warnings
from functools import cache
from importlib.metadata import version
from typing import Any

from deeptest_cli import machine
from deeptest_cli.errors import UserError, first_line
from deeptest_cli.store.cache import remember


def may_have_cuda() -> bool:
    return bool(shutil.which("nvidia-smi")) or any(map(os.path.exists, ("/dev/nvidiactl", "/dev/dxg", "/dev/kfd")))


def may_have_mps() -> bool:
    return platform.system() == "Darwin" and platform.machine() == "arm64"


@cache
def fault_of(device: str) -> str | None:
    """Why a GPU cannot be used. A wheel may see a card and have no kernels for it, which only running one shows."""
    import torch

    if device == "mps":
        if not torch.backends.mps.is_available():
            return "PyTorch sees no Apple GPU"
    elif int(device.partition(":")[2]) >= (count := torch.cuda.device_count()) or not torch.cuda.is_available():
        return f"PyTorch sees {count} CUDA devices"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ones = torch.ones(2, 2, device=device)
            (ones @ ones + 1).sum().item()
    except RuntimeError as error:
        return f"this PyTorch cannot run on it ({first_line(error)})"
    return None


def passed_over() -> str | None:
    """Why auto took the CPU on a machine with a GPU driver."""
    return fault_of("cuda:0") if may_have_cuda() else None


def resolve(device: str) -> str:
    """'cpu', 'cuda:N' or 'mps'."""
    machine.check_device(device)
    if device == "auto":
        if may_have_cuda():
            import torch

            cards = (f"cuda:{index}" for index in range(torch.cuda.device_count()))
            return next((card for card in cards if not fault_of(card)), "cpu")
        question = ["mps", version("torch"), platform.mac_ver()[0]] if may_have_mps() else None
        return "mps" if question and remember(question, _mps_agrees) else "cpu"
    chosen = "cuda:0" if device == "cuda" else device
    if chosen != "cpu" and (fault := fault_of(chosen)):
        raise UserError(
            f"--device {device} is not available: {fault}.", "Use --device cpu; 'deeptest doctor' says more."
        )
    return chosen


def _mps_agrees() -> bool:
    from .selftest import TOLERANCE, deviation

    try:
        return not fault_of("mps") and deviation("mps") <= TOLERANCE
    except UserError:
        return False


def listed() -> list[dict[str, Any]]:
    import torch

    cpu = f"{machine.cpu_family()}, {machine.usable_cores()} cores, {'with' if machine.has_bf16() else 'no'} bf16"
    found = [{"name": "cpu", "description": cpu, "problem": None}]
    for index in range(max(torch.cuda.device_count(), may_have_cuda())):
        fault = fault_of(f"cuda:{index}")
        found.append(
            {
                "name": f"cuda:{index}",
                "description": "" if fault else torch.cuda.get_device_name(index),
                "problem": fault,
            }
        )
    if may_have_mps():
        found.append({"name": "mps", "description": "Apple GPU", "problem": fault_of("mps")})
    return found
