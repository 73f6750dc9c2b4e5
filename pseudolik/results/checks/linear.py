"""Does the block model describe the errors of a least squares fit?"""

import numpy as np
from scipy.special import fdtri

from data_prep.design.design import Design
from moment_estimator.covariance import Covariance
from moment_estimator.sandwich import Sandwich
from pseudolik.results.checks.table import Check

_LEVEL = 0.05
_PILE = 0.2


def block_model_check(design: Design, block: Covariance, sandwich: Sandwich) -> Check:
    """The dyadic variance of each term against the block model's, and against what it could be by chance."""
    weights = design.to_params
    dyadic = sandwich.corrected()
    ratio = dyadic.variances(weights) / block.variances(weights)
    threshold = fdtri(dyadic.df(weights), 1e6, 1 - _LEVEL / design.p)
    worst = int(np.argmax(ratio / threshold))
    advice = (
        f"The errors are not exchangeable within blocks: the dyadic variance of {design.terms[worst]!r} is "
        f"{ratio[worst]:.2g} times the block model's. Use cov_type='auto' or 'dyadic', and not 'block'."
    )
    measures = "a term's dyadic variance over its block variance"
    return Check.at_most("block covariance matches dyadic", ratio[worst], threshold[worst], measures, advice)


def pile_check(design: Design) -> Check:
    y = design.response[design.sample.rows]
    advice = (
        f"Many relations have the lowest value, {y.min():g}, and a line through them understates effects on the rest. "
        "If that stands for no flow, compare tobit or ppml; for a binary tie, probit."
    )
    return Check.at_most(
        "no pile of zeros", np.mean(y == y.min()), _PILE, "the share of relations at the lowest value", advice
    )
