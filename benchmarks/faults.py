"""For each check, a fit with the fault that it should find, among 80 actors; and fits of the true model."""

from collections.abc import Callable
from typing import Any

import numpy as np

import pseudolik
from data_prep.errors import silenced
from pseudolik import Network, Results

N = 80
HALVES = np.arange(N) % 2
TRUE_MODELS = (
    "tobit, blocks",
    "tobit, estimated blocks",
    "tobit, one block",
    "tobit, pooled",
    "probit",
    "ols",
    "ols, blocks",
)


def true_model(name: str, seed: int) -> Results:
    model, _, kind = name.partition(", ")
    ratio = 0.5 if kind.endswith("blocks") else 1.0
    simulated = pseudolik.simulate_block_exchangeable(N, zeros=None if model == "ols" else 0.75, ratio=ratio, seed=seed)
    options = {
        "blocks": {"blocks": simulated.blocks},
        "estimated blocks": {"blocks": 2},
        "pooled": {"method": "pooled"},
    }
    with silenced():
        formula = "I(y > 0) ~ x1 + x2" if model == "probit" else simulated.formula
        return getattr(pseudolik, model)(formula, simulated.network, **options.get(kind, {}))


class Draw:
    """The parts of a sound network: y* = x + effects + noise."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.x, self.noise = self.rng.normal(size=(2, N, N))
        self.effects = 0.5 * (self.rng.normal(size=(N, 1)) + self.rng.normal(size=N))

    def fit(self, latent: np.ndarray, model: str = "tobit", **options: Any) -> Results:
        y = latent if model == "ols" else np.maximum(latent, 0)
        with silenced():
            return getattr(pseudolik, model)("y ~ x", Network.from_matrices({"y": y, "x": self.x}), **options)


def slopes_by_block(d: Draw) -> Results:
    """The slope is 1 for one block's senders and 1.5 for the other's."""
    return d.fit((1 + 0.5 * HALVES[:, None]) * d.x + d.effects + d.noise, blocks=HALVES)


def scales_by_block(d: Draw) -> Results:
    """One block's actors each double the noise, and three quarters are zeros."""
    return d.fit(d.x - 1.5 + d.effects + d.noise * np.outer(1 + HALVES, 1 + HALVES), blocks=HALVES)


def slopes_by_actor(d: Draw) -> Results:
    """Senders' slopes have a standard deviation of 0.25."""
    return d.fit((1 + 0.25 * d.rng.normal(size=(N, 1))) * d.x + d.effects + d.noise, "ols")


def heavy_tails(d: Draw) -> Results:
    """The noise is Student's t with 3 degrees of freedom."""
    return d.fit(d.x + d.effects + d.rng.standard_t(3, (N, N)), method="pooled")


def extra_zeros(d: Draw) -> Results:
    """A tenth of the flows are lost at random."""
    return d.fit((2 * d.x + d.effects + d.noise) * (d.rng.random((N, N)) > 0.1), method="pooled")


def one_large_actor(d: Draw) -> Results:
    """One sender's covariate is 30 times as spread."""
    d.x[0] *= 30
    return d.fit(d.x + d.effects + d.noise, "ols")


def products_of_sizes(d: Draw) -> Results:
    """The response gains the product of two sizes, whose logs have a standard deviation of 1.5."""
    size = d.rng.lognormal(sigma=1.5, size=N)
    return d.fit(d.x + np.outer(size, size) + d.noise, "ols")


def a_line_through_zeros(d: Draw) -> Results:
    """Half of the responses are censored."""
    return d.fit(np.maximum(d.x + d.effects + d.noise, 0), "ols")


MAKERS = {
    "sub-likelihoods agree": slopes_by_block,
    "blocks leave the coefficients alone": scales_by_block,
    "block covariance matches dyadic": slopes_by_actor,
    "errors are near normal": heavy_tails,
    "shares of zeros fit": extra_zeros,
    "many actors carry each term": one_large_actor,
    "influence is not skewed": products_of_sizes,
    "no pile of zeros": a_line_through_zeros,
}
FAULTS: dict[str, Callable[[int], Results]] = {
    name: lambda seed, make=make: make(Draw(seed)) for name, make in MAKERS.items()
}
