"""Redraw the paper's coverage and misclustering figures, and measure the linear model's coverage.

Usage: python -m benchmarks.paper_figures [--effort 1.0]

Effort 1 takes about half an hour on two cores, and scales the draws. A stopped run resumes.
"""

import argparse
import math
import warnings
from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pseudolik
from benchmarks.workers import FIGURES, checkpoint, save, worker_pool

SIZES = (20, 40, 80, 160)
COVARIATES = {"same_group": "1[x_i = x_j]", "difference": "|x_i − x_j|", "dyadic": "x_ij"}
SETTINGS = {
    "independent": "independent of blocks",
    "opposed": "varies most in the quiet block",
    "aligned": "varies most in the noisy block",
}
RATIO = 0.25
COVARIATE_DRAWS, ERROR_DRAWS = 10, 80
TARGET_DRAWS = 2100
CLUSTERING_DRAWS = 400


# The paper has no small-sample correction, so its figure is redrawn without ours.
PAPER_ESTIMATORS = {
    "true blocks": {"model": "ols", "blocks": "true", "small_sample": False},
    "estimated blocks": {"model": "ols", "blocks": 2, "small_sample": False},
    "exchangeable": {"model": "ols", "small_sample": False},
    "dyadic": {"model": "ols", "cov_type": "dyadic", "small_sample": False},
}


def study(
    name: str, settings: list[dict[str, Any]], estimators: dict[str, Any], draws: float, pool: Any
) -> pd.DataFrame:
    return pseudolik.coverage_study(
        settings,
        estimators,
        draws=math.ceil(draws),
        simulator=pseudolik.simulate_latent_space,
        checkpoint=checkpoint(name),
        executor=pool,
        raw=True,
    )


def misclustered(task: tuple[float, int, int]) -> dict[str, float]:
    ratio, n, seed = task
    warnings.simplefilter("ignore", pseudolik.PseudolikWarning)
    simulated = pseudolik.simulate_latent_space(n, ratio=ratio, covariates="dyadic", seed=seed)
    try:
        wrong = (pseudolik.ols(simulated.formula, simulated.network, blocks=2).blocks != simulated.blocks).mean()
    except pseudolik.InputError:
        wrong = np.nan
    return {"ratio": ratio, "n": n, "share": min(wrong, 1 - wrong)}


def boxes(ax: Any, groups: list[Any], positions: Any, width: float, colour: str, label: str) -> None:
    """The paper's boxes: the median, the 10th and 90th percentiles, and whiskers at the 2.5th and 97.5th."""
    keys = ("whislo", "q1", "med", "q3", "whishi")
    stats = [dict(zip(keys, np.nanquantile(g, [0.025, 0.1, 0.5, 0.9, 0.975]), strict=True)) for g in groups]
    style = {"boxprops": {"facecolor": colour, "lw": 0.5}, "medianprops": {"color": "k"}, "whiskerprops": {"lw": 0.6}}
    ax.bxp(
        stats,
        positions,
        widths=width,
        showfliers=False,
        showcaps=False,
        patch_artist=True,
        manage_ticks=False,
        label=label,
        **style,
    )


def draw_coverage(by_design: pd.DataFrame) -> None:
    figure, axes = plt.subplots(3, 3, figsize=(11, 8.5), sharex=True, sharey=True, layout="constrained")
    for ax, (covariate, setting) in zip(axes.flat, product(COVARIATES, SETTINGS), strict=True):
        panel = by_design[(by_design["covariates"] == covariate) & (by_design["setting"] == setting)]
        for k, (name, colour) in enumerate(zip(PAPER_ESTIMATORS, ("C3", "C0", "gold", "C4"), strict=True)):
            groups = [panel.loc[(panel["estimator"] == name) & (panel["n"] == n), "coverage"] for n in SIZES]
            boxes(ax, groups, np.arange(4) + 0.2 * (k - 1.5), 0.16, colour, name)
        ax.axhline(0.95, color="0.4", ls="--", lw=0.8)
        ax.set(xticks=range(4), xticklabels=SIZES)
        ax.set_title(f"{COVARIATES[covariate]}, {SETTINGS[setting]}", fontsize=10)
    figure.supxlabel("Actors")
    figure.supylabel("Coverage of the slope's 95% interval")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(FIGURES / "paper-coverage.png", dpi=100)


def draw_misclustering(shares: pd.DataFrame) -> None:
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for k, n in enumerate(SIZES):
        groups = [group for _, group in shares[shares["n"] == n].groupby("ratio")["share"]]
        boxes(ax, groups, np.arange(3) + 0.2 * (k - 1.5), 0.16, f"C{k}", f"n = {n}")
    ax.set(xticks=range(3), xticklabels=("1/4", "1/2", "3/4"), xlabel="r", ylabel="Share of actors misclustered")
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(FIGURES / "paper-misclustering.png", dpi=100)


def main(effort: float) -> None:
    panels = [{"covariates": c, "setting": s, "ratio": RATIO} for c, s in product(COVARIATES, SETTINGS)]
    keys = ["covariates", "setting", "n"]
    with worker_pool() as pool:
        default = {"default": {"model": "ols", "blocks": "true", "cov_type": "block"}}
        targets = pd.concat(
            study("linear-default", [{**panel, "n": n} for panel in panels], default, effort * draws, pool)
            for n, draws in ((20, TARGET_DRAWS / 3), (40, TARGET_DRAWS / 3), (80, TARGET_DRAWS))
        )
        settings = [
            {**panel, "n": n, "design_seed": d} for panel in panels for n in SIZES for d in range(COVARIATE_DRAWS)
        ]
        paper = study("linear-paper", settings, PAPER_ESTIMATORS, effort * ERROR_DRAWS, pool).query("term == 'x1'")
        tasks = product((0.25, 0.5, 0.75), SIZES, range(math.ceil(effort * CLUSTERING_DRAWS)))
        shares = pd.DataFrame(pool.map(misclustered, tasks, chunksize=20))

    tables = {
        "linear-coverage": pseudolik.summarise_draws(targets, keys),
        "paper-coverage": pseudolik.summarise_draws(paper, keys),
        "misclustering": shares.groupby(["ratio", "n"])["share"]
        .agg(["median", "mean", "sem", "count", "size"])
        .reset_index(),
    }
    for name, table in tables.items():
        save(table, name)
    draw_coverage(pseudolik.summarise_draws(paper, [*keys, "design_seed"]))
    draw_misclustering(shares)
    print(tables["linear-coverage"].pivot_table("coverage", keys[:2], ["term", "n"]).round(3).to_string())
    print(tables["paper-coverage"].pivot_table("coverage", keys, "estimator").round(3).to_string())
    print(tables["misclustering"].round(3).to_string())
    print("Failed fits:", {name: int(tables[name]["failed"].sum()) for name in ("linear-coverage", "paper-coverage")})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effort", type=float, default=1.0)
    main(parser.parse_args().effort)
