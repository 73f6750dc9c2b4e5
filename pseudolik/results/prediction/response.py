"""From a relation's latent mean μ to a prediction of its response, in each model."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy.special import ndtr

from data_prep.errors import InputError, check_choice
from pseudolik.likelihood.relation import density
from pseudolik.pooled.outcomes import Model

Kind = Literal["expected", "latent", "probability"]


class Prediction(NamedTuple):
    """With its derivatives in μ and in σ."""

    value: np.ndarray
    by_mean: np.ndarray
    by_sigma: np.ndarray
    by_mean_twice: np.ndarray
    by_mean_and_sigma: np.ndarray


def _excess(gap: np.ndarray, sigma: Any) -> Prediction:
    """E max(y* - limit, 0) = σ (z Φ(z) + φ(z)), with z = (μ - limit) / σ."""
    z = gap / sigma
    above, height = ndtr(z), density(z)
    return Prediction(sigma * (z * above + height), above, height, height / sigma, -z * height / sigma)


def _chance(gap: np.ndarray, sigma: Any, sign: int) -> Prediction:
    """Φ(z) of lying above a limit, or with `sign=-1` below it."""
    z = gap / sigma
    slope = sign * density(z) / sigma
    return Prediction(ndtr(sign * z), slope, -z * slope, -z * slope / sigma, (z * z - 1) * slope / sigma)


class Response(NamedTuple):
    """A model, and its limits: None, or a value for each relation."""

    model: Model
    left: Any = None
    right: Any = None

    def predict(self, kind: Kind, mean: np.ndarray, sigma: Any) -> Prediction:
        check_choice("kind", kind, get_args(Kind))
        zero = np.zeros_like(mean)
        linear = Prediction(mean, zero + 1, zero, zero, zero)
        if kind == "latent":
            return linear
        if self.model == "probit":
            return _chance(mean, sigma, 1)
        if kind == "probability":
            if self.left is None and self.right is None:
                raise InputError(
                    "This model has no limit to lie above. kind='probability' needs a tobit fit, or a probit."
                )
            return _chance(mean - self.right, sigma, -1) if self.left is None else _chance(mean - self.left, sigma, 1)
        if self.model == "ppml":
            with np.errstate(over="ignore"):
                level = np.exp(mean)
            return Prediction(level, level, zero, level, zero)
        found = linear
        if self.left is not None:
            found = _excess(mean - self.left, sigma)
            found = found._replace(value=self.left + found.value)
        if self.right is not None:
            found = Prediction(*map(np.subtract, found, _excess(mean - self.right, sigma)))
        return found

    def observe(self, latent: np.ndarray) -> np.ndarray:
        if self.model == "probit":
            return 1.0 * (latent > 0)
        return np.clip(
            latent, -np.inf if self.left is None else self.left, np.inf if self.right is None else self.right
        )
