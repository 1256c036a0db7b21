"""What the user can say about an embedding, and the job that it amounts to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from deeptest_cli.errors import UserError
from deeptest_cli.media.discover import Selection
from deeptest_cli.nets.catalogue import DEFAULT_NETS
from deeptest_cli.nets.net import Net
from deeptest_cli.nets.recipe import recipe_of
from deeptest_cli.nets.registry import resolve

from .reading import KIND_OF_INPUT, NOUNS, Reading
from .speed import Speed, placed


@dataclass(frozen=True)
class Method:
    """What decides the features."""

    net: str | None = None
    weights: Path | None = None
    reading: Reading = field(default_factory=Reading)
    precision: Literal["fp32", "bf16", "fp16"] = "fp32"
    seed: int = 0

    def as_in(self, attributes: Mapping[str, Any]) -> "Method":
        """The method that made an embedding file, with this one's seed."""
        net = attributes["net"]
        weights = Path(net["weights"]) if net["weights"] else None
        return Method(net["name"], weights, Reading.of_file(attributes), attributes["recipe"]["precision"], self.seed)


@dataclass(frozen=True)
class Settings:
    """Which files, by what method, and how fast."""

    method: Method = field(default_factory=Method)
    selection: Selection = field(default_factory=Selection)
    skip_bad: bool = False
    speed: Speed = field(default_factory=Speed)


@dataclass(frozen=True)
class Job:
    """Everything a worker needs, here or on another machine."""

    net: Net
    kind: str
    recipe: dict[str, Any]
    method: Method
    speed: Speed
    views: tuple[str, ...] = ()
    """What the runtime gives besides the features."""

    @property
    def preprocessing(self) -> dict[str, Any]:
        return self.recipe["preprocessing"]


def plan(settings: Settings, kind: str) -> Job:
    method = settings.method
    name = method.net or ("raw" if method.reading.am else DEFAULT_NETS[kind])
    net = resolve(name, method.weights, kind)
    takes = KIND_OF_INPUT[net.preprocessing["input"]]
    if takes != kind and (takes, kind) != ("image", "volume"):
        raise UserError(f"--net {name} takes {NOUNS[takes]}, not {NOUNS[kind]}.", "'deeptest nets' lists the networks.")
    method = replace(method, net=name, precision=method.precision if net.family else "fp32")
    speed = placed(settings.speed, method.precision)
    preprocessing = method.reading.apply(net.preprocessing, kind)
    return Job(net, kind, recipe_of(net, preprocessing, method.precision, speed.device), method, speed)
