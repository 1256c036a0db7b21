"""copairs on the nELISA screen, as its authors' example runs it. It needs an environment with copairs and pyarrow.

python copairs_screen.py PROFILES.parquet [shams]
"""

import json
import sys
import tempfile

import numpy as np
import pandas as pd
from copairs import map as mean_ap

PLATE, WELL, COMPOUND = "Metadata_Plate", "Metadata_nelisa_well_loc", "Metadata_broad_sample"


def p_values(meta: pd.DataFrame, features: np.ndarray, names: pd.Series) -> pd.DataFrame:
    """Rows without a name are the controls. Each is its own reference, so that no two are taken for replicates."""
    control = names.isna().to_numpy()
    meta = pd.DataFrame({"plate": meta[PLATE].to_numpy(), "name": names.fillna("control").to_numpy()})
    meta["reference"] = np.where(control, np.arange(len(meta)), -1)
    scores = mean_ap.average_precision(
        meta, features, ["name", "reference"], [], ["plate"], ["name", "reference"], progress_bar=False
    )
    with tempfile.TemporaryDirectory() as cache:
        return mean_ap.mean_average_precision(
            scores[~control], ["name"], 100_000, 0.05, 0, progress_bar=False, cache_dir=cache
        )


if __name__ == "__main__":
    frame = pd.read_parquet(sys.argv[1])
    values = frame.filter(regex="^(?!Metadata)")
    centred = values - values.groupby(frame[PLATE]).transform("median")
    scaled = (centred / centred.abs().groupby(frame[PLATE]).transform("median")).to_numpy()
    controls = (frame["Metadata_control_type"] == "negcon").to_numpy()
    found = p_values(frame, scaled, frame[COMPOUND].where(~controls))
    result = {"hits": int(found["below_corrected_p"].sum())}
    if sys.argv[2:]:
        wells = frame[controls]
        shams = pd.concat(
            p_values(wells, scaled[controls], wells[WELL].where(wells[WELL] == well)) for well in wells[WELL].unique()
        )
        stronger = shams["mean_average_precision"].to_numpy() >= found[["mean_average_precision"]].to_numpy()
        result["rate"] = float((shams["p_value"] <= 0.05).mean())
        result["beyond"] = int(((1 + stronger.sum(axis=1)) / (1 + len(shams)) <= 0.05).sum())
    print(json.dumps(result))
