"""Coverage of the censored estimators, beside the paper's recipe and the pooled Tobit.

Usage: python -m benchmarks.censored_coverage [--effort 1.0]

Effort 1 takes about a quarter of an hour on two cores, and scales the draws. A stopped run resumes.
"""

import argparse
import math
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import pseudolik
from benchmarks.workers import FIGURES, checkpoint, save, worker_pool

ESTIMATORS: dict[str, dict[str, Any]] = {
    "true blocks": {"blocks": "true"},
    "estimated blocks": {"blocks": 2},
    "one block": {},
    "joint, true blocks": {"blocks": "true", "method": "joint"},
    "pooled, dyadic": {"method": "pooled"},
    "pooled, independent": {"method": "pooled", "cov_type": "independent"},
    "paper's recipe": {"blocks": 2, "pairs": "disjoint", "cov_type": "independent", "block_method": "ks"},
}
DESIGNS: dict[str, dict[str, Any]] = {
    "main": {},
    "aligned": {"covariates": ("sender", "dyadic"), "setting": "aligned", "scale": 0.6, "shares": (0.35, 0.65)},
    "heavy tails": {"tail_df": 4},
    "20% missing": {"missing": 0.2},
}
TERMS = {"Intercept": "Intercept", "x1": "Term that varies by actor", "x2": "Term that varies by dyad"}
DRAWS = 60


def planned_draws(estimator: str) -> dict[tuple[str, int, float], int]:
    """By (design, n, share of zeros). Most go to the default estimator where it has targets."""
    grid = {("main", n, zeros): DRAWS // 2 if n == 160 else DRAWS for n in (40, 80, 160) for zeros in (0.5, 0.75, 0.95)}
    grid |= dict.fromkeys([("heavy tails", 80, 0.75), ("20% missing", 80, 0.75)], DRAWS)
    main_80, main_40, aligned_80, aligned_40 = ((design, n, 0.75) for design in ("main", "aligned") for n in (80, 40))
    sparse_80 = ("main", 80, 0.95)
    if estimator.startswith("pooled"):
        return dict.fromkeys([*grid, aligned_80, aligned_40], 2 * DRAWS)
    if estimator in ("true blocks", "estimated blocks"):
        return grid | {main_80: 200, sparse_80: 200, main_40: 120, aligned_80: 120, aligned_40: DRAWS}
    if estimator.startswith("joint"):
        return dict.fromkeys([main_80, aligned_80, sparse_80], DRAWS)
    return grid | dict.fromkeys([main_80, aligned_80, sparse_80], 2 * DRAWS)


def run(effort: float) -> pd.DataFrame:
    tables = []
    with worker_pool() as pool:
        for number, (name, options) in enumerate(ESTIMATORS.items()):
            for (design, n, zeros), draws in planned_draws(name).items():
                table = pseudolik.coverage_study(
                    {"n": n, "zeros": zeros, **DESIGNS[design]},
                    {name: options},
                    draws=math.ceil(draws * effort),
                    checkpoint=checkpoint(f"censored-{number}"),
                    executor=pool,
                )
                tables.append(table.drop(columns=list(DESIGNS[design])).assign(design=design))
    table = pd.concat(tables, ignore_index=True)
    return table[["design", *table.columns[:-1]]]


def draw(table: pd.DataFrame) -> None:
    figure, axes = plt.subplots(3, 3, figsize=(10, 7.5), sharex=True, sharey=True, layout="constrained")
    main = table[table["design"] == "main"]
    for row, zeros in zip(axes, (0.5, 0.75, 0.95), strict=True):
        for ax, (term, title) in zip(row, TERMS.items(), strict=True):
            ax.axhspan(0.92, 0.98, color="0.9")
            for k, name in enumerate(ESTIMATORS):
                cell = main[(main["zeros"] == zeros) & (main["term"] == term) & (main["estimator"] == name)]
                x = cell["n"].map({40: 0, 80: 1, 160: 2}) + 0.09 * (k - 3)
                ax.errorbar(x, cell["coverage"], cell["coverage_mc"], fmt="oooosvx"[k], ms=4, lw=1, label=name)
            ax.set(title=f"{title}, {zeros:.0%} zeros", xticks=range(3), xticklabels=(40, 80, 160), ylim=(0, 1.03))
            ax.title.set_fontsize(10)
    figure.supxlabel("Actors")
    figure.supylabel("Coverage of 95% intervals, ± one Monte Carlo error")
    figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(FIGURES / "censored-coverage.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effort", type=float, default=1.0)
    results = run(parser.parse_args().effort)
    save(results, "censored-coverage")
    draw(results)
    cells = ["design", "zeros", "n", "estimator", "draws", "failed"]
    print(results.pivot_table("coverage", cells, "term").round(3).to_string())
