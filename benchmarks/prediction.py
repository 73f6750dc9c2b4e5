"""Hide a tenth of the dyads, and predict whether each of their relations has any flow.

Usage: python -m benchmarks.prediction DATA_FOLDER
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import rankdata

import pseudolik
from benchmarks.real_networks import WORLD, load
from benchmarks.workers import save
from data_prep.errors import silenced

BINS = (0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 1)


def scores(chance: np.ndarray, seen: np.ndarray) -> dict[str, float]:
    """The calibration error is the mean gap between predicted and seen, over bins of the prediction."""
    bins = pd.DataFrame({"gap": chance - seen}).groupby(np.digitize(chance, BINS[1:-1]))["gap"]
    return {
        "auc": (rankdata(chance)[seen].mean() - (seen.sum() + 1) / 2) / (~seen).sum(),
        "log_loss": -np.log(np.where(seen, chance, 1 - chance).clip(1e-12)).mean(),
        "predicted": chance.mean(),
        "seen": seen.mean(),
        "calibration_error": bins.sum().abs().sum() / len(seen),
        "worst_bin": bins.mean().abs().max(),
    }


def hidden_dyads(name: str, formula: str, response: str, data: Path) -> list[dict[str, object]]:
    network = load(name, data)
    hidden = np.triu(np.random.default_rng(0).random(network.listed.shape) < 0.1, 1)
    hidden, flows = hidden | hidden.T, network.column(response).grid(network.n_actors, fill=0.0)
    known = pseudolik.Network.from_matrices({response: np.where(hidden, np.nan, flows)}).column(response)
    training = replace(
        network,
        columns={**network.columns, response: known},
        listed=network.layout.possible() & ~hidden,
        absent="missing",
    )
    pairs = pd.DataFrame({end: network.actors[own] for end, own in zip(network.ends, np.nonzero(hidden), strict=True)})
    rows = []
    for label, options in (("one block", {}), ("two blocks", {"blocks": 2}), ("pooled", {"method": "pooled"})):
        fit = pseudolik.tobit(formula, training, **options)
        for conditional in (False, True):
            chance = fit.predict(pairs, "probability", conditional).to_numpy()
            rows.append(
                {"network": name, "fit": label, "conditional": conditional, **scores(chance, flows[hidden] > 0)}
            )
    return rows


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with silenced():
        found = hidden_dyads("world_trade", f"log1p(trade) ~ {WORLD}", "trade", folder)
        found += hidden_dyads(
            "air_traffic", pseudolik.load_air_traffic(folder / "air_traffic").formula, "passengers", folder
        )
    save(table := pd.DataFrame(found), "prediction")
    print(table.round(3).to_string(index=False))
