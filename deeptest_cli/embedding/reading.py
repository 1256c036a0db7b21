"""How files become a network's inputs: the part of the recipe that the user's reading flags decide."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from deeptest_cli.errors import UserError
from deeptest_cli.media.audio.windows import AM_RATE, AM_SAMPLES
from deeptest_cli.media.contract import BLANK, RELEASED, ReadOptions
from deeptest_cli.media.intensity import checked_rule

KIND_OF_INPUT = {
    **dict.fromkeys(("image", "grey"), "image"),
    **dict.fromkeys(("mel", "waveform"), "audio"),
    **dict.fromkeys(("slices", "grid"), "volume"),
    "features": "features",
}
NOUNS = {"image": "images", "audio": "audio", "volume": "volumes", "features": "feature files"}
_APPLIES_TO = {
    "intensity": ("image", "volume"),
    **dict.fromkeys(("background", "channels", "stack", "tiles"), ("image",)),
    "volume": ("volume",),
    **dict.fromkeys(("window", "snippets", "am", "noise"), ("audio",)),
}
LONGEST_WINDOW = 3600
SMALLEST_TILE = 16


@dataclass(frozen=True)
class Reading:
    """How files become a network's inputs. None leaves the choice to the network."""

    intensity: str | None = None
    background: str | None = None
    volume: str | None = None
    window: float | None = None
    snippets: int | None = None
    am: bool = False
    noise: float | None = None
    channels: str | None = None
    stack: Literal["first", "max", "mean", "middle", "each"] | None = None
    tiles: int | None = None

    @staticmethod
    def of_file(attributes: Mapping[str, Any]) -> "Reading":
        """The reading that gives an embedding file's recipe again."""
        stored = attributes["net"]["reading"]
        return Reading(**{"channels": RELEASED if attributes.get("kind") == "image" else None, **stored})

    def options(self, preprocessing: Mapping[str, Any]) -> ReadOptions:
        """For the readers, given the completed preprocessing."""
        keys = ("intensity", "background", "volume", "stack", "tiles")
        channels = self.channels or preprocessing.get("channels", "auto")
        return ReadOptions(channels=channels, **{key: preprocessing[key] for key in keys if key in preprocessing})

    def apply(self, preprocessing: dict[str, Any], kind: str) -> dict[str, Any]:
        """A network's preprocessing, completed for this kind of data."""
        for name, kinds in _APPLIES_TO.items():
            if getattr(self, name) not in (None, False) and kind not in kinds:
                raise UserError(f"--{name} does not apply to {NOUNS[kind]}.", "Leave it out.")
        if kind == "features":
            return preprocessing
        if kind == "audio":
            return self._for_audio(preprocessing)
        result = {
            **preprocessing,
            "intensity": checked_rule(self.intensity or preprocessing.get("intensity", "auto")),
        }
        if kind == "image":
            return self._for_images(
                {**result, "background": self.background or preprocessing.get("background", "white")}
            )
        volume = self.volume or preprocessing.get("volume")
        if volume not in (None, "mean") and not str(volume).isdecimal():
            raise UserError(f"there is no --volume {volume}.", "Give a number, from 0, or 'mean'.")
        result.pop("background", None)
        return {**result, "input": "grid" if result["input"] == "grid" else "slices", "volume": volume}

    def _for_images(self, preprocessing: dict[str, Any]) -> dict[str, Any]:
        """A default leaves no trace, so that a recipe from before these flags stays what it was."""
        if self.tiles is not None and self.tiles < SMALLEST_TILE:
            raise UserError(
                f"--tiles {self.tiles} is too small.", f"Give a tile's side in pixels, at least {SMALLEST_TILE}."
            )
        stack = self.stack or preprocessing.get("stack", "first")
        result = {key: value for key, value in preprocessing.items() if key != "stack"}
        result |= {} if stack == "first" else {"stack": stack}
        return result | ({"tiles": self.tiles, "blank": BLANK} if self.tiles else {})

    def _for_audio(self, preprocessing: dict[str, Any]) -> dict[str, Any]:
        fixed = preprocessing.get("fixed", False)
        am = self.am or preprocessing.get("am", False)
        if am and not (fixed or preprocessing.get("am")):
            raise UserError(
                "this network was not trained on modulated audio.",
                "Use --am with --net raw, or train with it.",
            )
        if not 0 <= (self.noise or 0) < math.inf:
            raise UserError(f"--noise {self.noise} is not a standard deviation.", "Give 0 or more.")
        rate = AM_RATE if am else preprocessing["rate"]
        window: int | None
        if self.window is not None:
            if not 0.5 / rate < self.window <= LONGEST_WINDOW:
                raise UserError(f"--window {self.window} is out of range.", f"Give seconds, up to {LONGEST_WINDOW}.")
            window = round(self.window * rate)
        elif am:
            window = AM_SAMPLES if fixed else preprocessing["longest"]
        else:
            window = min(rate, preprocessing["longest"]) if self.snippets else None
        lengths = {"longest": window, "shortest": window} if fixed and window else {}
        return {
            **preprocessing,
            **lengths,
            "rate": rate,
            "window": window,
            "am": am,
            "noise": float(self.noise or 0),
        }
