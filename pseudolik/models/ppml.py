"""`ppml`: Poisson pseudo-likelihood. It needs no JAX."""

from data_prep.design.building import build_design
from data_prep.errors import InputError, check_choice
from data_prep.network.network import Network
from pseudolik.models.steps import pooled_steps
from pseudolik.pairwise.options import LikelihoodCovariance, check_covariance
from pseudolik.pooled.outcomes import count_outcomes
from pseudolik.results.assembly import make_record
from pseudolik.results.results import Results


def ppml(
    formula: str,
    network: Network,
    *,
    cov_type: LikelihoodCovariance = "network",
    small_sample: bool = True,
    weights: str | None = None,
    subset: str | None = None,
    progress: bool | None = None,
    device: str | None = None,
) -> Results:
    """Fit E y_ij = exp(x_ijᵀβ) to any response that is not negative, by maximising Σ y log μ - μ.

    Only that mean must be right. Zeros that the terms or the effects separate are left out, and reported.

    Args:
        formula: such as "trade ~ log(dist) | exporter^year + importer^year". The response is in levels.
        network: the data.
        cov_type: "network" is dyadic clustering; "pair" clusters by dyad; "independent" is robust to unequal variances.
        small_sample: correct the covariance for leverage, and use t quantiles. False gives the plain formula.
        weights: a column. A relation counts in the sum in proportion to it.
        subset: a condition that the relations must meet, such as "year > 1990".
        progress: default: shown on a terminal only.
        device: PPML runs on the CPU.

    Example:
        >>> import pseudolik
        >>> network = pseudolik.simulate_block_exchangeable(30, zeros=0.3).network
        >>> pseudolik.ppml("y ~ x2 | sender + receiver", network).params.index.tolist()
        ['x2']
    """
    check_covariance(cov_type)
    check_choice("small_sample", small_sample, (True, False))
    if device not in (None, "cpu"):
        raise InputError(f"ppml runs on the CPU only, not on device={device!r}. Leave out device=.")
    outcomes = count_outcomes(build_design(formula, network, weights=weights, subset=subset))
    fitted = pooled_steps(outcomes, network, cov_type, small_sample, progress)
    options = {"cov_type": cov_type, "small_sample": small_sample, "weights": weights, "subset": subset}
    return Results(make_record(fitted, network, options), fitted.outcomes.design)
