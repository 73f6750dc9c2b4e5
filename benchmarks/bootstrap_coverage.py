"""The bootstrap's coverage where each model's default intervals did worst in `benchmarks.real_coverage`.

Usage: python -m benchmarks.bootstrap_coverage DATA_FOLDER

A pairwise fit takes one resample for each draw, and the draws share their critical value.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.real_networks import CASES, load
from benchmarks.workers import save, worker_pool
from data_prep.design.building import build_design
from data_prep.design.population import Population
from data_prep.errors import PseudolikError, silenced
from pseudolik import Simulated
from pseudolik.study.sources import Resampling, fit_estimator

# The network, the case, the estimator, the draws, and the resamples of each.
CELLS = [
    ("world_trade", "millions", {"model": "ols"}, 200, 39),
    ("trade_1990", "thousands", {"model": "tobit", "method": "pooled"}, 150, 39),
    ("law_firm", "friends", {"model": "probit", "method": "pooled"}, 100, 39),
    ("trade_panel", "three-way, levels", {"model": "ppml"}, 80, 39),
    ("world_trade", "logs", {"model": "tobit", "blocks": 2}, 150, 1),
]


def one_resample(fit: Any, drawn: Simulated, options: dict[str, Any], seed: int) -> pd.Series:
    """t of a refit around the fit."""
    population = Population.of(build_design(drawn.formula, drawn.network), drawn.network)
    again = fit_estimator(
        options,
        Simulated(population.draw(np.random.default_rng([seed, 1])), population.formula, fit.params, fit.blocks),
    )
    return (again.params - fit.params) / again.bse


def cell(data: Path, network: str, name: str, options: dict[str, Any], draws: int, resamples: int) -> pd.DataFrame:
    (case,) = (own for own in CASES if own[:2] == (network, name))
    source, covered, seen, drawn = Resampling.of(load(network, data), case.formula, {"": options}), [], [], []
    for seed in range(draws):
        (trial,) = source.trials({"n": case.n}, seed)
        try:
            fit, truth = fit_estimator(trial.estimator, trial.simulated), trial.simulated.params
            if resamples > 1:
                with silenced():
                    covered.append(
                        truth.between(*fit.bootstrap(resamples, seed, progress=False).conf_int().T.to_numpy())
                    )
            else:
                seen.append(((fit.params - truth) / fit.bse).abs())
                drawn.append(one_resample(fit, trial.simulated, options, seed))
        except PseudolikError:
            continue
    hits = (
        pd.DataFrame(covered)
        if resamples > 1
        else pd.DataFrame(seen) <= pd.DataFrame(drawn).quantile([0.025, 0.975]).abs().max()
    )
    table = (hits.sum() / draws).rename("coverage").rename_axis("term").reset_index()
    print(network, name, table["coverage"].round(3).tolist(), flush=True)
    return table.assign(
        network=network, case=name, model=options["model"], draws=draws, resamples=resamples, failed=draws - len(hits)
    )


if __name__ == "__main__":
    with worker_pool() as pool:
        results = pd.concat(pool.map(cell, [Path(sys.argv[1])] * len(CELLS), *zip(*CELLS, strict=True)))
    save(results, "bootstrap-coverage")
