"""Hugging Face models: finding their files and their preprocessing."""

from pathlib import Path
from typing import Any

from deeptest_cli.errors import UserError
from deeptest_cli.media.formats import hash_files

from . import hub
from .net import IMAGE_SIZE, IMAGENET, Net, image_input, mel_input

LONGEST_SECONDS = 10


def resolve(name: str, weights: Path | None) -> Net:
    model = name.removeprefix("hf:")
    config = hub.read_json(hub.find(model, "config.json"))
    settings = hub.read_json(hub.find(model, "preprocessor_config.json", required=False))
    files = (weights.absolute(),) if weights else hub.weights_of(model, "")
    label = "hf:" + (Path(model).resolve().name if Path(model).is_dir() else model)
    digest = hash_files(*files)
    if config.get("model_type") == "whisper":
        keys = {
            "width": "d_model",
            "depth": "encoder_layers",
            "heads": "encoder_attention_heads",
            "bands": "num_mel_bins",
        }
        spec = {ours: config[theirs] for ours, theirs in keys.items()}
        return Net(label, "whisper", mel_input(spec["bands"]), files, digest, spec)
    if "sampling_rate" in settings:
        rate = settings["sampling_rate"]
        preprocessing = {
            "input": "waveform",
            "rate": rate,
            "longest": LONGEST_SECONDS * rate,
            "shortest": rate // 10,
        }
        spec = {"config": config, "extractor": settings}
        return Net(label, "hf_models", preprocessing, files, digest, spec, exportable=False)
    vision = config.get("vision_config", config)
    if "image_mean" not in settings and not {"image_size", "num_channels"} & set(vision):
        raise UserError(f"{name} is not a model of images or audio.", "'deeptest nets' lists what can be used.")
    normalisation = {key: settings.get(f"image_{key}", IMAGENET[key]) for key in IMAGENET}
    if settings.get("do_normalize") is False:
        normalisation = {"mean": [0.0] * 3, "std": [1.0] * 3}
    return Net(label, "hf_models", image_input(_size(vision), **normalisation), files, digest, {"config": config})


def _size(config: dict[str, Any]) -> int:
    """224, unless the model has a position embedding that fits one size only."""
    size = config.get("image_size")
    fixed = "patch_size" in config and isinstance(size, int) and not config.get("model_type", "").startswith("dino")
    return config["image_size"] if fixed else IMAGE_SIZE
