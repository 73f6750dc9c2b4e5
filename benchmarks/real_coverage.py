"""Coverage on real networks: draw actors with replacement, and take the fit to the whole network as the truth.

Usage: python -m benchmarks.real_coverage DATA_FOLDER [--effort 1.0]

It takes about an hour on two cores, and a stopped run resumes. A refused fit counts as a miss.
"""

import argparse
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import pseudolik
from benchmarks.real_networks import CASES, CHOSEN_ON, Case, load
from benchmarks.workers import checkpoint, save, worker_pool
from data_prep.errors import PseudolikError, silenced
from pseudolik.study.sources import Resampling, fit_estimator

POOLED_DRAWS, PAIRWISE_DRAWS, DOUBT_DRAWS = 400, 150, 20
WITH_BLOCKS = ("logs", "millions", "advice")


def estimators(case: Case, data: Path, pairwise: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    """Given blocks are estimated once, on the whole network."""
    for model in case.models.split():
        if not pairwise:
            yield (
                (model, {"model": model})
                if model in ("ols", "ppml")
                else (f"{model}, pooled", {"model": model, "method": "pooled"})
            )
        elif model in ("tobit", "probit") and "|" not in case.formula:
            yield f"{model}, one block", {"model": model}
            if case.name in WITH_BLOCKS and case.network != "trade_panel":
                yield f"{model}, estimated blocks", {"model": model, "blocks": 2}
                with silenced():
                    blocks = getattr(pseudolik, model)(case.formula, load(case.network, data), blocks=2).blocks
                yield f"{model}, given blocks", {"model": model, "blocks": blocks}


def says_doubtful(case: Case, data: Path, options: dict[str, Any]) -> float:
    """The share of fits that call their own intervals doubtful."""
    source, found = Resampling.of(load(case.network, data), case.formula, {"": options}), 0
    for seed in range(DOUBT_DRAWS):
        (trial,) = source.trials({"n": case.n}, seed)
        try:
            found += any("doubt" in message for message in fit_estimator(trial.estimator, trial.simulated).warnings)
        except PseudolikError:
            found += 1
    return found / DOUBT_DRAWS


def cell(case: Case, data: Path, name: str, options: dict[str, Any], draws: int) -> pd.DataFrame:
    path = checkpoint(re.sub(r"\W+", "-", f"real {case.network} {case.name} {name}"))
    study = {"network": load(case.network, data), "formula": case.formula, "checkpoint": path, "progress": False}
    table = pseudolik.coverage_study({"n": case.n}, {name: options}, draws=draws, **study)
    table["coverage"] = table["coverage"].fillna(0) * (1 - table["failed"] / table["draws"])
    table["least"] = (
        0.90 if case.skewed or "estimated" in name or case.network in ("trade_panel", "pollinators") else 0.92
    )
    if (table["coverage"] < table["least"]).any():
        table["says_doubtful"] = says_doubtful(case, data, options)
    print(case.network, case.name, name, table["coverage"].round(3).tolist(), flush=True)
    return table.drop(columns="first_error").assign(
        network=case.network, case=case.name, held_out=case.network not in CHOSEN_ON
    )


def run(data: Path, effort: float) -> pd.DataFrame:
    with worker_pool() as pool:
        jobs = [
            pool.submit(
                cell, case, data, name, options, math.ceil(effort * (PAIRWISE_DRAWS if pairwise else POOLED_DRAWS))
            )
            for pairwise in (False, True)
            for case in CASES
            for name, options in estimators(case, data, pairwise)
        ]
        table = pd.concat([job.result() for job in jobs], ignore_index=True)
    return table[["network", "case", *table.columns.drop(["network", "case"])]]


def by_cell(table: pd.DataFrame) -> pd.DataFrame:
    cells = table.reindex(columns=[*table.columns.drop("says_doubtful", errors="ignore"), "says_doubtful"])
    return cells.groupby(["network", "case", "estimator"], sort=False).agg(
        refused=("failed", "first"),
        lowest=("coverage", "min"),
        highest=("coverage", "max"),
        width=("width", "median"),
        target=("least", "first"),
        says_doubtful=("says_doubtful", "first"),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--effort", type=float, default=1.0)
    arguments = parser.parse_args()
    results = run(arguments.data, arguments.effort)
    save(results, "real-coverage")
    print(by_cell(results).round(3).to_string())
