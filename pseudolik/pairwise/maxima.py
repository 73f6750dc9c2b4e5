"""The pairwise estimator: maximise the sub-likelihoods, apart or together, and average."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from data_prep.errors import ConvergenceError
from moment_estimator.configurations import PairClass
from pseudolik.compute.optimise import Maximum, maximise
from pseudolik.pairwise.objective import Engine, Evaluation, Objective, Solved
from pseudolik.pairwise.options import TobitOptions
from pseudolik.pairwise.sublikelihoods import Census, Start

# No variance is this many times the pooled one; the cap keeps a line search finite.
_MAX_VARIANCE = 1e6


@dataclass(frozen=True)
class PairwiseFit:
    """The estimates are β, then a variance or a correlation for each of `classes`; NaN where there is none."""

    classes: tuple[PairClass, ...]
    estimates: np.ndarray
    census: list[Census]
    status: dict[PairClass, str]
    maxima: dict[PairClass, tuple[Objective, Maximum]]  # for each sub-likelihood that was attempted
    solved: list[Solved]
    model_covariance: np.ndarray  # W A⁻¹ Wᵀ


def _box(objective: Objective, options: TobitOptions, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    sizes = [objective.p, len(objective.cells), len(objective.subs)]
    low, high = np.log(sigma) + 0.5 * np.log([options.min_variance, _MAX_VARIANCE])
    bound = options.correlation_bound
    return np.repeat([-np.inf, low, -bound], sizes), np.repeat([np.inf, high, bound], sizes)


def _natural(objective: Objective, theta: np.ndarray, classes: Sequence[PairClass]) -> tuple[np.ndarray, ...]:
    """Where θ's entries stand among the estimates; their values there (σ² for log σ); and the derivatives."""
    p = objective.p
    variance_at = {pair.cells[0]: p + k for k, pair in enumerate(classes) if pair.configuration == "variance"}
    correlation_at = [p + classes.index(sub.pair) for sub in objective.subs]
    values, slopes, scales = theta.copy(), np.ones(len(theta)), slice(p, p + len(objective.cells))
    values[scales] = np.exp(2 * theta[scales])
    slopes[scales] = 2 * values[scales]
    return np.array([*range(p), *(variance_at[cell] for cell in objective.cells), *correlation_at]), values, slopes


def fit_pairwise(
    engine: Engine,
    classes: tuple[PairClass, ...],
    census: list[Census],
    start: Start,
    sigma: float,
    options: TobitOptions,
    tick: Callable[[], None],
) -> PairwiseFit:
    """Each parameter is averaged over the maxima that hold it, weighted by their numbers of pairs."""
    p = len(start.beta)
    status = {one.sub.pair: one.verdict(options.method) for one in census}
    usable = tuple(one.sub for one in census if status[one.sub.pair] == "ok")
    groups = [(sub,) for sub in usable] if options.method == "split" else [usable] * bool(usable)

    def evaluate(objective: Objective, theta: np.ndarray, hessian: bool = False) -> Evaluation:
        tick()
        return engine.evaluate(objective, theta, hessian)

    maxima = {}
    converged: list[tuple[Objective, Maximum]] = []
    for subs in groups:
        objective = Objective(subs, p)
        box = _box(objective, options, sigma)
        theta = start.after(objective, ((other, top.theta) for other, top in converged if not top.at_bound.any()))
        maximum = maximise(partial(evaluate, objective), theta, *box, objective.pairs)
        for sub in subs:
            status[sub.pair], maxima[sub.pair] = maximum.status, (objective, maximum)
        if maximum.status == "ok":
            converged.append((objective, maximum))
    if not converged:
        advice = "method='joint', fewer blocks" if options.method == "split" else "fewer blocks"
        if "inaccurate" in status.values():
            advice += ", a lower correlation_bound, engine='direct'"
        raise ConvergenceError(
            f"No sub-likelihood gave an estimate ({', '.join(sorted(set(status.values())))}). "
            f"Try {advice}, fewer terms, or method='pooled'."
        )

    size = p + len(classes)
    natural = [_natural(objective, maximum.theta, classes) for objective, maximum in converged]
    totals, weights = np.zeros((2, size))
    for (objective, _), (at, values, _) in zip(converged, natural, strict=True):
        totals[at] += objective.pairs * values
        weights[at] += objective.pairs
    solved, model_covariance = [], np.zeros((size, size))
    for (objective, maximum), (at, _, slopes) in zip(converged, natural, strict=True):
        averaging = np.zeros((objective.size, size))
        averaging[np.arange(objective.size), at] = slopes * objective.pairs / weights[at]
        solved.append(Solved(objective, maximum.theta, maximum.inverse @ averaging))
        model_covariance += averaging.T @ maximum.inverse @ averaging
    estimates = np.divide(totals, weights, out=np.full(size, np.nan), where=weights > 0)
    return PairwiseFit(classes, estimates, census, status, maxima, solved, model_covariance)
