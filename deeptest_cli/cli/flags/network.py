"""The network, and what runs it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from .common import NETWORK, Seed, flag

Net = Annotated[str | None, flag("The network; 'deeptest nets' lists them.", panel=NETWORK, metavar="NAME")]


@dataclass(frozen=True)
class RuntimeFlags:
    weights: Annotated[Path | None, flag("Local weights for the architecture.", panel=NETWORK, metavar="FILE")] = None
    device: Annotated[str, flag("auto (default), cpu, cuda, cuda:N or mps.", panel=NETWORK, metavar="DEVICE")] = "auto"
    precision: Annotated[
        Literal["fp32", "bf16", "fp16", "int8"],
        flag("fp32 (default), int8 (fastest on a CPU), bf16 or fp16.", panel=NETWORK, metavar="TYPE"),
    ] = "fp32"
    batch_size: Annotated[int | None, flag("Inputs in a batch.", panel=NETWORK, min=1, metavar="N")] = None
    workers: Annotated[int | None, flag("Default: one for each granted core.", panel=NETWORK, min=1, metavar="N")] = (
        None
    )
    seed: Seed = 0


@dataclass(frozen=True)
class _Choice:
    net: Net = None


@dataclass(frozen=True)
class NetworkFlags(RuntimeFlags, _Choice):
    """With the flags that `train` does not take."""

    size: Annotated[
        int | None, flag("The network's input size. Default: its own.", panel=NETWORK, min=1, metavar="PIXELS")
    ] = None
    no_cache: Annotated[bool, flag("Neither read nor write cached features.", "--no-cache", panel=NETWORK)] = False
