"""What a pooled fit supplies for its result."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from data_prep.design.relations import Rows
from data_prep.errors import AssumptionWarning, Note, Remark, some
from moment_estimator.covariance import Covariance
from moment_estimator.membership import Blocks
from pseudolik.likelihood.relation import EXACT
from pseudolik.pooled.absorber import Absorber
from pseudolik.pooled.newton import Likelihood, PooledFit
from pseudolik.pooled.outcomes import Outcomes
from pseudolik.pooled.scores import PooledScores
from pseudolik.report.record import Estimates
from pseudolik.results.assembly import Supplied, Units, error_table, estimates_from, network_covariance, with_notes
from pseudolik.results.checks.margins import margin_checks

_SHORT = 10  # relations for each level of a set of effects
_MANY_ACTORS = 25


def user_effects(
    outcomes: Outcomes, absorber: Absorber, effects: np.ndarray, beta: np.ndarray
) -> tuple[np.ndarray, ...]:
    """From effects that add to xᵀβ on the standardised columns. The first set takes the constant."""
    design = outcomes.design
    found = [outcomes.unit * effects[levels] for levels in absorber.ranges]
    constant = outcomes.origin - outcomes.unit * (design.centre / design.spread) @ beta
    found[0] = found[0] + constant / len(design.factors[0].codes)
    return tuple(found)


def _ppml_notes(scores: PooledScores) -> list[Note]:
    """With effects of pairs and of actors by period, its bias is of the order of its error (Weidner & Zylkin 2021)."""
    relations, factors = scores.outcomes.relations, scores.outcomes.design.factors
    if len(factors) < 2 or not any(factor.is_of_pairs(relations) for factor in factors):
        return []
    flows = relations.by_actor(scores.curvature[None])[:, 0]
    carriers = flows.sum() ** 2 / (flows @ flows)
    message = "PPML with effects of pairs and of actors has a bias that is not corrected"
    if carriers > _MANY_ACTORS:
        return [Remark(AssumptionWarning, f"{message}; it shrinks as actors are added.")]
    advice = "so the intervals are doubtful: compare fit.bootstrap(), and a fit without the largest actors."
    return [Note(AssumptionWarning, f"{message}. About {carriers:.0f} actors in effect hold the flows, {advice}")]


def _without_bias(scores: PooledScores) -> tuple[PooledFit, list[Note]]:
    """PPML's leading bias is zero while the effects are actors'."""
    fit, outcomes, notes = scores.fit, scores.outcomes, list[Note]()
    short = [factor.name for factor in outcomes.design.factors if factor.codes.size < _SHORT * factor.size]
    if short and (
        outcomes.model == "probit" or (outcomes.model == "tobit" and np.mean(outcomes.status != EXACT) > 0.25)
    ):
        message = (
            f"The effects of {some(short)} have under {_SHORT} relations for each level. That biases a "
            f"{outcomes.model} by more than can be corrected, so its intervals are doubtful. Use fewer effects, or "
            "compare ppml or ols."
        )
        notes.append(Note(AssumptionWarning, message))
    if outcomes.model == "ppml":
        return fit, _ppml_notes(scores)
    if fit.effects is None or fit.projection is None:
        return fit, notes
    shift = -scores.bias()
    if not fit.gamma[0] + shift[0] > fit.gamma[0] / 2:
        shift *= fit.gamma[0] / 2 / abs(shift[0])
    message = "The estimates are corrected for the bias that many effects give; small_sample=False has the plain ones."
    corrected = fit._replace(gamma=fit.gamma + shift, effects=fit.effects - fit.projection @ shift)
    return corrected, [*notes, Remark(AssumptionWarning, message)]


def _log_likelihood(likelihood: Likelihood, fit: PooledFit) -> float:
    outcomes = likelihood.outcomes
    value = fit.value - likelihood.exact * np.log(outcomes.unit)
    if outcomes.model == "ppml":
        value -= outcomes.masses(slice(None)) @ gammaln(outcomes.counts + 1)
    return float(value * outcomes.mean_weight)


def pooled_estimates(
    likelihood: Likelihood, fit: PooledFit, blocks: Blocks, cov_type: str, small_sample: bool
) -> Estimates:
    outcomes, scores = likelihood.outcomes, PooledScores(likelihood, fit)
    design, sandwich = outcomes.design, scores.sandwich(small_sample and cov_type == "network")
    if cov_type == "network":
        covariance = network_covariance(sandwich, small_sample)
    else:
        matrix = sandwich.influence.dyads if cov_type == "pair" else scores.independent_covariance()
        covariance = Covariance(matrix, matrix)

    def index(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        t = likelihood.index(scores.point, rows)
        return t, np.full(len(t), fit.gamma[0])

    checks = [] if outcomes.model == "ppml" else margin_checks(outcomes, index, likelihood.workers)
    best, notes = _without_bias(scores) if small_sample and likelihood.absorber else (fit, [])
    units = Units(outcomes, blocks.classes(design.directed)[:1])
    estimates = estimates_from(Supplied(units, np.append(best.beta, best.sigma**2), covariance, sandwich, checks))
    if outcomes.model != "ppml":
        estimates = replace(estimates, error_cov=error_table(units.classes, blocks, [design.sample.nobs], estimates))
    if likelihood.absorber and best.effects is not None:
        estimates = replace(
            estimates, effects=user_effects(outcomes, likelihood.absorber, -best.sigma * best.effects, best.beta)
        )
    return with_notes(replace(estimates, llf=_log_likelihood(likelihood, fit)), *notes)
