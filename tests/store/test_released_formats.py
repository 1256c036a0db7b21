"""Files of each format version must open, whole, in every later release. Never write these two again."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from safetensors.numpy import load_file

from deeptest_cli.tables.feature_files import open_features
from tests.samples import features_in, normal

EMBEDDING, MODEL = (Path(__file__).with_name(name) for name in ("embedding-v1.h5", "model-v1.safetensors"))


def test_embedding_version_1(cli):
    found = open_features(str(EMBEDDING))
    assert found.features.shape == (12, 8) and found.windowed and found.recipe["net"] == "raw"
    assert list(found.ids[:4]) == ["high/002.wav#0", "high/002.wav#1", "high/002.wav#2", "high/003.wav#0"]
    assert set(found.meta["sample_rate"]) == {16_000} and len(set(found.meta["content_hash"])) == 4
    means = features_in(EMBEDDING).astype(float).reshape(2, 6, 8).mean(axis=1)
    result = cli.json("test", EMBEDDING, "--by folder --stat dmmd")
    assert result["statistic"] == pytest.approx(np.sum((means[0] - means[1]) ** 2))


def test_model_version_1(cli):
    rows, weights = normal(5, 6, 4), load_file(MODEL)
    np.save("x.npy", rows)
    cli("embed x.npy -o y.h5 --net", MODEL)
    hidden = np.column_stack([(rows - weights["encoder.mean"]) / weights["encoder.scale"], np.ones(6)])
    for layer in (0, 2):
        hidden = np.maximum(hidden @ weights[f"encoder.layers.{layer}.weight"].T, 0)
    np.testing.assert_allclose(features_in("y.h5"), np.tanh(hidden @ weights["encoder.layers.4.weight"].T), atol=1e-5)
    assert cli.json("info", MODEL)["training"]["objective"] == "discriminate"
    np.save("seen.npy", normal(0, 20, 4))
    assert "trained on the labels of 20" in cli.refusal("test seen.npy x.npy --net", MODEL)


def test_a_later_version_asks_for_an_upgrade(cli):
    with h5py.File(shutil.copy(EMBEDDING, "later.h5"), "r+") as file:
        file.attrs["format_version"] = 2
    assert "Upgrade deeptest" in cli.refusal("info later.h5")
