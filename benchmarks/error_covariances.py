"""Whether the intervals of `error_cov` hold, and how often the test of blocks rejects blocks that do not differ.

Usage: python -m benchmarks.error_covariances
"""

import pandas as pd

import pseudolik
from benchmarks.workers import save, worker_pool
from data_prep.errors import silenced
from moment_estimator.gaussian import latent_space_omega

DRAWS = 150


def equal_blocks(seed: int) -> dict[str, float]:
    """With two given blocks, 80 actors and 75% zeros."""
    simulated = pseudolik.simulate_block_exchangeable(80, zeros=0.75, ratio=1.0, seed=seed)
    with silenced():
        fit = pseudolik.tobit(simulated.formula, simulated.network, blocks=simulated.blocks)
    table, omega = fit.error_cov, latent_space_omega(1.0, 1.0, True)
    truth = pd.Series([omega[key] for key in zip(table["configuration"], table["blocks"], strict=True)])
    found = {f"test of {kind} rejects": fit.test_blocks(kind).pvalue < 0.05 for kind in ("variances", "all")}
    for name, covered in (
        ("interval covers", truth.between(table["low"], table["high"])),
        ("two standard errors cover", (table["estimate"] - truth).abs() < 2 * table["std_err"]),
    ):
        found |= covered.groupby(table["configuration"]).mean().add_prefix(f"{name} ").to_dict()
    return found


if __name__ == "__main__":
    with worker_pool() as pool:
        shares = pd.DataFrame(pool.map(equal_blocks, range(DRAWS))).mean()
    save(shares.rename("share").rename_axis("event").reset_index(), "error-covariances")
    print(shares.round(3).to_string())
