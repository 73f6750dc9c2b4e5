"""`tobit`: a response that is censored at a limit."""

import math
from dataclasses import asdict
from typing import Any

from data_prep.design.building import build_design
from data_prep.network.network import Network
from moment_estimator.membership import BlocksOption
from pseudolik.models.request import Request
from pseudolik.models.steps import chosen_method, is_shared, likelihood_steps
from pseudolik.pairwise.options import (
    BlockMethod,
    EngineName,
    LikelihoodCovariance,
    Method,
    Pairs,
    PairwiseOptions,
    check_between,
)
from pseudolik.pooled.outcomes import Limit, censored_outcomes
from pseudolik.report.record import limit_columns
from pseudolik.results.assembly import make_record
from pseudolik.results.results import Results


def _limit(name: str, limit: Any) -> Limit:
    if limit is None or isinstance(limit, str):
        return limit
    check_between(name, limit, -math.inf, math.inf, "a finite number, a column's name, or None")
    return float(limit)


def tobit(
    formula: str,
    network: Network,
    *,
    blocks: BlocksOption = 1,
    method: Method | None = None,
    pairs: Pairs = "all",
    cov_type: LikelihoodCovariance = "network",
    engine: EngineName = "expansion",
    block_method: BlockMethod = "scale",
    small_sample: bool = True,
    left: Limit = 0.0,
    right: Limit = None,
    correlation_bound: float = 0.9,
    min_variance: float = 0.01,
    neighbours: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    device: Any = None,
    weights: str | None = None,
    subset: str | None = None,
) -> Results:
    """Fit y_ij = x_ijᵀβ + ξ_ij, seen only between two limits, with normal, block-exchangeable errors ξ.

    The estimate maximises Σ log L(y_r, y_s) over the pairs of relations r, s that share an actor. Its covariance is
    V = Σ_i ψ_i ψ_iᵀ - Σ_{i<j} ψ_ij ψ_ijᵀ, where ψ_i and ψ_ij sum the influence of the pairs that involve actor i
    and dyad {i, j}.

    Args:
        formula: such as "log1p(flow) ~ x + offset(z)", with any fixed effects after "|".
        network: the data.
        blocks: 1; a number of blocks to estimate; "auto"; an actor column's name; or a Series or mapping by actor.
        method: "split" maximises each sub-likelihood and averages; "joint" maximises their sum; "pooled" is the
            ordinary Tobit, which has no blocks. Default: "split", or "pooled" with fixed effects.
        pairs: "all", or "disjoint" for the paper's random sample, which uses no relation twice.
        cov_type: "network" counts the dependence between relations (for "pooled" it is dyadic clustering);
            "independent" ignores it, as the paper does; "pair" clusters a pooled fit by dyad.
        engine: "expansion" takes O(n²); "direct" lists the pairs, as a check on small networks.
        block_method: "scale" groups actors by their errors' variance; "ks" is the paper's Algorithm 2.
        small_sample: count all the noise in V, use t quantiles, and correct the bias from fixed effects. False gives
            the plain formula.
        left, right: the limits, on the scale of the formula's response: a number, a column's name, or None.
        correlation_bound: the largest absolute correlation, up to 0.999.
        min_variance: the smallest variance, as a share of the pooled Tobit's.
        neighbours: for block estimation. Default: 0.2 n.
        seed: for block estimation and disjoint pairs.
        progress: default: shown on a terminal only.
        device: for the sums over pairs: "cpu", "gpu", "gpu:1", "all", or JAX devices. Default: JAX's first.
        weights: a column. A relation counts in proportion to it, and a pair to the product of its two.
        subset: a condition that the relations must meet, such as "year > 1990".

    Example:
        >>> import pseudolik
        >>> network = pseudolik.simulate_block_exchangeable(30, zeros=0.6).network
        >>> pseudolik.tobit("y ~ x1 + x2", network).converged
        True
    """
    options = PairwiseOptions(
        method=chosen_method(method, formula),
        pairs=pairs,
        cov_type=cov_type,
        engine=engine,
        block_method=block_method,
        small_sample=small_sample,
        correlation_bound=correlation_bound,
        min_variance=min_variance,
        neighbours=neighbours,
        seed=seed,
    )
    left, right = _limit("left", left), _limit("right", right)
    limits, shared = limit_columns(left, right), is_shared(options.method)
    design = build_design(formula, network, weights=weights, subset=subset, limits=limits, deferred=shared)
    fitted = likelihood_steps(
        censored_outcomes(design, left, right), Request(network, blocks, options, progress, device)
    )
    recorded = asdict(options) | {"left": left, "right": right, "weights": weights, "subset": subset}
    return Results(make_record(fitted, network, recorded), fitted.outcomes.design)
