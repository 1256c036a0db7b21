"""Arrays and DataFrames as sets. pandas is never imported."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from deeptest_cli.store.feature_set import FeatureSet

from .feature_files import checked
from .feature_table import features_of_grid
from .grid import Grid


def from_memory(name: str, given: Any) -> FeatureSet:
    """A DataFrame is read as the CSV file of it would be."""
    if not hasattr(given, "columns"):
        return checked(FeatureSet(name, np.ma.filled(given, np.nan) if np.ma.is_masked(given) else np.asarray(given)))
    rows = list(csv.reader(io.StringIO(given.to_csv())))
    return checked(features_of_grid(name, Grid(Path(name), rows, list(range(1, len(rows) + 1)), ",", ())))
