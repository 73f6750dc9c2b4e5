"""`ols`: least squares with block-exchangeable standard errors. It needs no JAX."""

from typing import get_args

from data_prep.design.design import build_design
from data_prep.errors import InputError, check_choice, check_whole, warn
from data_prep.network.network import Network
from moment_estimator.blocks import BlocksOption, ks_blocks, plan_blocks, resolve_blocks
from moment_estimator.least_squares import LeastSquares
from pseudolik.compute.progress import progress_bar
from pseudolik.pairwise.options import MAX_LINEAR_BLOCKS, LinearCovariance
from pseudolik.report.record import make_record
from pseudolik.results.linear_errors import linear_estimates
from pseudolik.results.results import Results


def ols(
    formula: str,
    network: Network,
    *,
    blocks: BlocksOption = 1,
    cov_type: LinearCovariance = "block",
    block_method: str = "ks",
    small_sample: bool = True,
    neighbours: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
) -> Results:
    """Fit y_ij = x_ijᵀβ + ξ_ij by least squares, with the covariance (XᵀX)⁻¹ XᵀΩX (XᵀX)⁻¹.

    Args:
        blocks: 1; a number of blocks to estimate; "auto"; an actor column's name; or a Series or mapping by actor.
        cov_type: how Ω is estimated. "block" averages residual products by configuration and blocks (Algorithm 1);
            "exchangeable" by configuration alone; "dyadic" takes each product as it is; "independent" has one variance.
        block_method: "ks", the paper's Algorithm 2.
        small_sample: correct the estimator's downward bias, and use t quantiles. False gives the plain formula.
        neighbours, seed: for block estimation.
        progress: default: shown on a terminal only.
        device: least squares runs on the CPU.
    """
    check_choice("cov_type", cov_type, get_args(LinearCovariance))
    check_choice("block_method", block_method, ("ks",))
    check_choice("small_sample", small_sample, (True, False))
    check_whole("seed", seed, 0)
    if device not in (None, "cpu"):
        raise InputError(f"ols runs on the CPU only, not on device={device!r}. Leave out device=.")
    with progress_bar(progress, "Least squares", total=3) as bar:
        design = build_design(formula, network)
        plan = plan_blocks(blocks, network, design.sample, MAX_LINEAR_BLOCKS)
        fit = LeastSquares.fit(design)
        bar.update()
        found = resolve_blocks(
            plan, lambda number: ks_blocks(fit.residuals(), number, design.directed, neighbours, seed)
        )
        bar.update()
        estimates = linear_estimates(fit, found, cov_type, small_sample)
    options = {"cov_type": cov_type, "block_method": "ks", "small_sample": small_sample, "neighbours": neighbours}
    record = make_record("ols", design, network, {**options, "seed": seed}, found, estimates)
    warn((*record.data_notes, *estimates.notes))
    return Results(record, design)
