"""Why the small-sample correction is what it is, and whether the errors' own standard errors hold.

Usage: python -m benchmarks.corrections

The candidates are compared on the pooled Tobit with one variance. Its sandwich is the pairwise one's in form, and
it fits far faster. About four minutes on two cores.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

import pseudolik
from benchmarks.workers import save, worker_pool
from moment_estimator.gaussian import latent_space_omega

DESIGNS = {
    "main": {},
    "actor terms": {"covariates": ("sender", "same_group", "dyadic"), "setting": "aligned", "scale": 0.6},
    "weak actor effects": {"scale": 1.6},
}
DRAWS, BLOCK_DRAWS = 1000, 150


def candidates(task: tuple[str, int, int]) -> pd.DataFrame:
    """Whether each candidate's 95% interval covers each term."""
    design, n, seed = task
    warnings.simplefilter("ignore", pseudolik.PseudolikWarning)
    simulated = pseudolik.simulate_block_exchangeable(n, zeros=0.75, ratio=1.0, seed=seed, **DESIGNS[design])
    plain, default = (
        pseudolik.tobit(simulated.formula, simulated.network, method="pooled", small_sample=corrected)
        for corrected in (False, True)
    )
    p, covariance = len(plain.params), plain.record.estimates.covariance
    floored = np.sqrt(np.diag(replace(covariance, floored=True).of(np.eye(p, p + 1))))
    effective = stdtrit(plain.effective_actors.clip(lower=2), 0.975)
    uncapped = replace(default.record.estimates.covariance, exposure=None)
    margins = {
        "none": 1.96 * plain.bse,
        "floor": 1.96 * floored,
        "floor, t on effective actors": effective * floored,
        "floor, leverage": 1.96 * default.bse,
        "floor, leverage, t on effective actors": effective * default.bse,
        "floor, leverage, Satterthwaite t": stdtrit(uncapped.df(np.eye(p, p + 1)), 0.975) * default.bse,
        "default": default.conf_int()[1] - default.params,
    }
    miss = (plain.params - simulated.params).abs()
    covered = pd.DataFrame({name: miss < margin for name, margin in margins.items()})
    return covered.rename_axis("term").reset_index().assign(design=design, n=n)


def equal_blocks(seed: int) -> dict[str, float]:
    """With two given blocks that do not differ: rejections at 5%, and the share of Ω's entries that are covered."""
    warnings.simplefilter("ignore", pseudolik.PseudolikWarning)
    simulated = pseudolik.simulate_block_exchangeable(80, zeros=0.75, ratio=1.0, seed=seed)
    fit = pseudolik.tobit(simulated.formula, simulated.network, blocks=simulated.blocks)
    table, omega = fit.error_cov, latent_space_omega(1.0, 1.0, True)
    truth = [omega[key] for key in zip(table["configuration"], table["blocks"], strict=True)]
    covered = ((table["estimate"] - truth).abs() < 2 * table["std_err"]).groupby(table["configuration"]).mean()
    rejections = {f"test of {kind} rejects": fit.test_blocks(kind).pvalue < 0.05 for kind in ("variances", "all")}
    return rejections | covered.add_prefix("two standard errors cover ").to_dict()


if __name__ == "__main__":
    with worker_pool() as pool:
        tasks = [(design, n, seed) for design in DESIGNS for n in (40, 80) for seed in range(DRAWS)]
        draws = pd.concat(pool.map(candidates, tasks, chunksize=50))
        blocks = pd.DataFrame(pool.map(equal_blocks, range(BLOCK_DRAWS))).mean()
    coverage = draws.groupby(["design", "n", "term"]).mean()
    save(coverage.reset_index(), "corrections")
    save(blocks.rename("share").rename_axis("event").reset_index(), "equal-blocks")
    print(coverage.agg(["min", "mean", "max"]).T.round(3).to_string(), blocks.round(3).to_string(), sep="\n\n")
