"""The two default networks."""

from pathlib import Path

from deeptest_cli.media.formats import hash_files

from . import hub
from .net import VIT_TEXTURE, WHISPER_TEXTURE, Net, image_input, mel_input

_MODELS = {
    "dinov2-small": (
        "facebook/dinov2-small",
        "dinov2",
        image_input(),
        {"width": 384, "depth": 12, "heads": 6},
    ),
    "whisper-tiny": (
        "openai/whisper-tiny",
        "whisper",
        mel_input(80),
        {"width": 384, "depth": 4, "heads": 6, "bands": 80},
    ),
}


def resolve(name: str, weights: Path | None) -> Net:
    repository, family, preprocessing, spec = _MODELS[name]
    fix = "Connect to the network once, or fetch that file elsewhere and pass it with --weights FILE."
    files = (weights.absolute(),) if weights else hub.weights_of(repository, fix)
    return Net(
        name,
        family,
        preprocessing,
        files,
        hash_files(*files),
        spec,
        texture=VIT_TEXTURE if family == "dinov2" else WHISPER_TEXTURE,
    )
