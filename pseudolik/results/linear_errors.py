"""A least squares fit's covariance of each type, in the user's units."""

import numpy as np

from data_prep.errors import InputError
from moment_estimator.blocks import Blocks
from moment_estimator.least_squares import LeastSquares
from moment_estimator.moments import class_table, moments_from_sums
from moment_estimator.sandwich import network_covariance, small_sample_covariance
from pseudolik.report.record import Estimates
from pseudolik.results.diagnostics import few_actors_notes


def linear_estimates(fit: LeastSquares, blocks: Blocks, cov_type: str, small_sample: bool) -> Estimates:
    design, to_params = fit.design, fit.design.to_params
    sums = fit.sums(blocks.labels)
    moments = moments_from_sums(sums)
    variances = {pair.cells[0]: m.estimate for pair, m in moments.items() if pair.configuration == "variance"}
    if np.nanmax(list(variances.values())) <= 1e-28 * design.gram[-2, -2] / design.sample.nobs:
        raise InputError(
            f"The terms fit {str(design.sample.formula.response)!r} exactly, or it is constant, so there are no errors "
            "to estimate. Check that no term is computed from the response."
        )

    moves, notes = None, []
    if cov_type == "dyadic":
        influence, moves, information = fit.influence
        if small_sample:
            covariance = small_sample_covariance(influence, moves, information, design.constant)
        else:
            covariance = network_covariance(influence)
        moves = moves @ to_params.T
        notes = few_actors_notes(moves, information, design)
    elif cov_type == "independent":
        covariance = fit.independent_covariance(sums, small_sample)
    elif cov_type == "block" or len(blocks.names) == 1:
        covariance = fit.block_covariance(sums, blocks.labels, small_sample)
    else:
        one_block = np.zeros(design.n, int)
        covariance = fit.block_covariance(fit.sums(one_block), one_block, small_sample)
    covariance, repairs = covariance.settled(design.p)

    estimate, pairs = zip(*moments.values(), strict=True)
    spread = [np.sqrt(np.prod([variances[cell] for cell in pair.cells])) or np.nan for pair in moments]
    is_variance = [pair.configuration == "variance" for pair in moments]
    correlation = np.where(is_variance, np.nan, np.divide(estimate, spread))
    table = class_table(list(moments), blocks.names, estimate=estimate, correlation=correlation, pairs=pairs)
    return Estimates(to_params @ fit.beta, covariance.transformed(to_params), table, (*repairs, *notes), moves)
