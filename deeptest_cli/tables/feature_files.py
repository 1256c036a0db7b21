"""Opening any file of features: our own, NumPy's, delimited text, or someone else's HDF5."""

import re
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from deeptest_cli.errors import UserError, first_line, some
from deeptest_cli.store.embedding_file import is_embedding, open_hdf5, read_column, read_embedding
from deeptest_cli.store.feature_set import FeatureSet

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
FEATURE_SUFFIXES = (".h5", ".hdf5", ".hdf", ".npy", ".npz", ".csv", ".tsv", ".xlsx")


def split_dataset(name: str) -> tuple[Path, str | None]:
    """'file.h5:/dataset' as its two parts. A path that exists is never split."""
    if not Path(name).exists():
        for colon in reversed([found.start() for found in re.finditer(":", name)]):
            if Path(name[:colon]).is_file():
                return Path(name[:colon]), name[colon + 1 :]
    return Path(name), None


def is_feature_file(name: str) -> bool:
    path = split_dataset(name)[0]
    return path.is_file() and path.suffix.lower() in FEATURE_SUFFIXES


def open_features(name: str) -> FeatureSet:
    path, dataset = split_dataset(name)
    if not path.exists():
        raise UserError(f"{name} does not exist.", "Check the path.")
    try:
        with path.open("rb") as file:
            head = file.read(8)
        if not head:
            raise UserError(f"{name} is empty.", "Copy or make it again.")
        if head.startswith(b"\x93NUMPY"):
            return checked(FeatureSet(name, np.load(path, mmap_mode="r")))
        if path.suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(path):
            return checked(_from_hdf5(name, path, dataset))
        if path.suffix.lower() in TABLE_SUFFIXES:
            from .feature_table import features_of_grid
            from .grid import read_grid

            return checked(features_of_grid(name, read_grid(path)))
        if head.startswith(b"PK") and path.suffix.lower() in (".npz", ".npy"):
            return checked(_from_npz(name, path, dataset))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        pickled = "pickle" in str(error) or "Python objects" in str(error)
        cause = "it holds pickled objects, which could run code" if pickled else first_line(error)
        raise UserError(f"cannot read {name}: {cause}.", "Save it again as a plain array of numbers.") from error
    raise UserError(
        f"{name} is not a set of features.",
        "Give a folder of data, an embedding file, or a .npy, .npz, .csv, .tsv or HDF5 file.",
    )


def checked(found: FeatureSet) -> FeatureSet:
    features: Any = found.features
    if len(features.shape) != 2 or 0 in features.shape or features.dtype.kind not in "biuf":
        raise UserError(
            f"{found.name} holds {features.dtype} of shape {features.shape}, not a table of real numbers.",
            "Save a 2-D array with one row for each sample (for a single feature, x.reshape(-1, 1)).",
        )
    return found


def _choose(path: Path, arrays: Mapping[str, Any], wanted: str | None) -> str:
    if wanted is not None:
        if wanted.lstrip("/") not in arrays:
            raise UserError(f"{path} has no dataset {wanted}.", f"It holds {some(arrays, 10)}.")
        return wanted.lstrip("/")
    tables = [key for key, array in arrays.items() if array.ndim == 2 and array.dtype.kind in "biuf"] or list(arrays)
    if not tables:
        raise UserError(f"{path} holds no arrays.", "Save the features in it as one 2-D array.")
    if len(tables) > 1:
        raise UserError(f"{path} holds several arrays: {some(tables, 10)}.", f"Name one, as in {path}:/{tables[0]}")
    return tables[0]


def _from_hdf5(name: str, path: Path, dataset: str | None) -> FeatureSet:
    file = open_hdf5(path)
    if is_embedding(file) and dataset in (None, "features", "/features"):
        return read_embedding(file, name)
    arrays: dict[str, h5py.Dataset] = {}
    file.visititems(lambda key, item: arrays.update({key: item} if isinstance(item, h5py.Dataset) else {}))
    features = arrays[_choose(path, arrays, dataset)]
    if "MATLAB_class" in features.attrs:  # MATLAB stores columns first
        return FeatureSet(name, features[:].T, notes=(f"{name} is from MATLAB, and was read as MATLAB shows it.",))
    ids = arrays.get("ids")
    if ids is None or ids.shape != features.shape[:1]:
        return FeatureSet(name, features)
    return FeatureSet(name, features, lambda: _as_ids(read_column(ids)))


def _from_npz(name: str, path: Path, dataset: str | None) -> FeatureSet:
    with np.load(path) as archive:
        wanted = [key for key in archive if dataset is None or key in (dataset.lstrip("/"), "ids")]
        arrays = {key: np.asarray(archive[key]) if key in wanted else np.empty(0) for key in archive}
    features, ids = arrays[_choose(path, arrays, dataset)], arrays.get("ids")
    return FeatureSet(name, features, None if ids is None or ids.shape != features.shape[:1] else partial(_as_ids, ids))


def _as_ids(values: Any) -> Any:
    return values.astype(str).astype(object)
