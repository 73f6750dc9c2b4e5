"""Box-constrained maximisation. The only module that imports jaxopt."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from pseudolik.pairwise.objective import Evaluation

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from jaxopt import ScipyBoundedMinimize

_ROUNDS = 12
_ITERATIONS = 25  # of L-BFGS, before the coordinates are whitened anew
_SEARCH_TOLERANCE = 1e-7
_STEP_TOLERANCE = 3e-7
_NEWTON_REACH = 1e-3
_FLAT = 1e-11


def _lbfgsb_without_curvature(
    fun: Any, x0: np.ndarray, *, jac: Any, bounds: Any, options: dict[str, Any], maxiter: int, **_: Any
) -> OptimizeResult:
    """jaxopt would copy the curvature history into JAX, which compiles anew for each length of that history."""
    found = minimize(fun, x0, jac=jac, bounds=bounds, method="L-BFGS-B", options={**options, "maxiter": maxiter})
    del found["hess_inv"]
    return found


def lbfgs(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]],
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    iterations: int,
    tolerance: float,
) -> tuple[np.ndarray, bool]:
    """Minimise from the origin until the projected gradient is below `tolerance`."""

    def on_host(point: Any) -> tuple[float, np.ndarray]:
        return loss(np.asarray(point))

    options = {"options": {"gtol": tolerance, "ftol": 1e-15, "maxls": 12, "maxcor": 20}}
    solver = ScipyBoundedMinimize(
        fun=on_host,
        value_and_grad=True,
        method=_lbfgsb_without_curvature,
        jit=False,
        maxiter=iterations,
        options=options,
    )
    point, state = solver.run(np.zeros(len(lower)), (lower, upper))
    return np.asarray(point), bool(state.success)


class Maximum(NamedTuple):
    theta: np.ndarray
    value: float
    inverse: np.ndarray  # of minus the Hessian, with 0 for the parameters held at a bound
    at_bound: np.ndarray
    status: str  # "ok", "not converged", "not identified" or "inaccurate"


def _positive(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """The matrix with its eigenvalues made positive, and whether they were."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-14))
    values, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    definite = bool(values[0] > _FLAT)
    sizes = values if definite else np.maximum(np.abs(values), 1e-3)
    return (axes * sizes) @ axes.T * np.outer(scale, scale), definite


def _whitening(curvature: np.ndarray, free: int) -> np.ndarray:
    """Columns in which the curvature is near 1. Bounded parameters keep an axis each, so the box stays a box."""
    own, mixed = curvature[:free, :free], curvature[:free, free:]
    response = -np.linalg.solve(own, mixed)
    scale = np.maximum(np.diag(curvature[free:, free:] + mixed.T @ response), 1e-14) ** -0.5
    basis = np.zeros_like(curvature)
    basis[:free, :free] = np.linalg.inv(np.linalg.cholesky(own)).T
    basis[:free, free:], basis[free:, free:] = response * scale, np.diag(scale)
    return basis


def _search(
    evaluate: Callable[..., Evaluation],
    theta: np.ndarray,
    here: Evaluation,
    basis: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    terms: int,
    distance: float,
) -> np.ndarray:
    """One run of L-BFGS. Its first step has length 1, so the coordinates are scaled to make that Newton's."""
    length = float(np.clip(distance, 1e-5, 0.5))
    steps = basis * length

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        there = evaluate(np.clip(theta + steps @ point, *box)) if point.any() else here
        if not np.isfinite(there.value + there.gradient.sum()):
            return 1e10, np.zeros_like(point)
        return (here.value - there.value) / terms / length**2, -steps.T @ there.gradient / terms / length**2

    lower, upper = ((bound - theta) / np.diag(steps) for bound in box)
    point, _ = lbfgs(loss, lower, upper, iterations=_ITERATIONS, tolerance=_SEARCH_TOLERANCE / length)
    return np.where(point <= lower, box[0], np.where(point >= upper, box[1], np.clip(theta + steps @ point, *box)))


def maximise(
    evaluate: Callable[..., Evaluation], start: np.ndarray, lower: np.ndarray, upper: np.ndarray, terms: int
) -> Maximum:
    """Maximise a sum of `terms` log likelihoods. The unbounded parameters come first.

    L-BFGS does the search, in coordinates whitened by the Hessian. Its own word on convergence is not taken: a
    maximum needs a negative definite Hessian and a negligible Newton step, and that last step is then applied.
    """
    theta, free = np.clip(start, lower, upper), int(np.isinf(lower).sum())
    status, previous = "not converged", -np.inf
    for _ in range(_ROUNDS):
        here = evaluate(theta, hessian=True)
        assert here.hessian is not None
        if not np.isfinite(here.value + here.hessian.sum()):
            break
        held = ((theta <= lower) & (here.gradient < 0)) | ((theta >= upper) & (here.gradient > 0))
        moving = np.ix_(~held, ~held)
        curvature, inverse = (
            np.diag(np.maximum(np.abs(np.diag(here.hessian)) / terms, 1e-8)),
            np.zeros_like(here.hessian),
        )
        curvature[moving], definite = _positive(-here.hessian[moving] / terms)
        inverse[moving] = np.linalg.inv(curvature[moving]) / terms
        step = inverse @ here.gradient
        distance = np.sqrt(max(step @ here.gradient / terms, 0.0))
        size = np.abs(step).max() / max(1.0, np.abs(theta).max())
        if definite and distance < _STEP_TOLERANCE and size < 10 * _STEP_TOLERANCE:
            best = np.clip(theta + step, lower, upper)
            return Maximum(best, here.value, inverse, held, "ok" if here.accurate else "inaccurate")
        if definite and distance < _NEWTON_REACH and size < 0.1:
            theta = np.clip(theta + step, lower, upper)
        elif here.value - previous < 1e-13 * terms:
            status = "not converged" if definite else "not identified"
            break
        else:
            theta = _search(evaluate, theta, here, _whitening(curvature, free), (lower, upper), terms, distance)
        previous = here.value
    status = status if here.accurate else "inaccurate"
    return Maximum(theta, here.value, np.zeros((len(theta),) * 2), np.zeros(len(theta), bool), status)
