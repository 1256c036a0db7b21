"""What decides only how fast the features come: devices, workers, batches and the cache."""

from dataclasses import dataclass, replace

from deeptest_cli import machine


@dataclass(frozen=True)
class Speed:
    device: str = "auto"
    batch_size: int | None = None
    workers: int | None = None
    no_cache: bool = False
    scheduler: str | None = None


def placed(speed: Speed, precision: str) -> Speed:
    """With its device chosen. On a cluster each worker chooses its own, except where that is part of the recipe."""
    machine.check_device(speed.device)
    if speed.scheduler and precision == "fp32":
        return speed
    remote = speed.scheduler and speed.device.startswith("cuda")
    device = speed.device if remote else machine.resolve_device(speed.device)
    return replace(speed, device=device.partition(":")[0] if speed.scheduler else device)
