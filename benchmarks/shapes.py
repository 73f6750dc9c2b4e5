"""Simulated panels, two-mode networks and groups, with effects of actors and of pairs that last over the periods."""

import numpy as np
import pandas as pd

from pseudolik import Network, Simulated

EFFECTS = {
    "": "",
    "two-way": " | sender + receiver",
    "three-way": " | sender^year + receiver^year + sender^receiver",
}
_NOISE = 0.8  # and 0.6 for the pair's lasting effect, so that their variances add up to 1


def simulate_frame(n: int, periods: int = 1, groups: int = 1, receivers: int = 0, seed: int = 0) -> pd.DataFrame:
    """y* = -0.5 + x1 + x2 + errors, where x1 is a sender's, x2 a relation's, and the errors have variance 1.72."""
    rng, width = np.random.default_rng(seed), receivers or n
    t, g, i, j = np.indices((periods, groups, n, width), np.int32).reshape(4, -1)
    t, g, i, j = (own if receivers else own[i != j] for own in (t, g, i, j))
    (a, x1), b = rng.normal(size=(2, groups, n)), rng.normal(size=(groups, width))
    b = b if receivers else 0.5 * a + 0.75**0.5 * b
    lasting, x2 = rng.normal(size=(2, groups, n, width))
    x2 = 0.6 * x2[g, i, j] + 0.8 * rng.normal(size=len(i))
    latent = x1[g, i] + x2 - 0.5 + 0.6 * (a[g, i] + b[g, j] + lasting[g, i, j]) + _NOISE * rng.normal(size=len(i))
    return pd.DataFrame(
        {"year": t, "village": g, "sender": i, "receiver": j, "x1": x1[g, i], "x2": x2, "latent": latent}
    )


def network_of(frame: pd.DataFrame, two_mode: bool = False) -> Network:
    keys = {option: name if frame[name].any() else None for option, name in (("period", "year"), ("group", "village"))}
    return Network.from_edges(frame, two_mode=two_mode, **keys)


def simulate_shape(
    n: int,
    periods: int = 1,
    groups: int = 1,
    receivers: int = 0,
    model: str = "tobit",
    effects: str = "",
    seed: int = 0,
) -> Simulated:
    """A probit's coefficients are over the standard deviation of the errors that the effects leave."""
    frame = simulate_frame(n, periods, groups, receivers, seed)
    latent = frame.pop("latent")
    counts = np.random.default_rng([seed, 1]).poisson(np.exp(latent / 2))
    frame["y"] = {"ols": latent, "tobit": latent.clip(0), "probit": latent > 0, "ppml": counts}[model]
    network = network_of(frame, bool(receivers))
    truth = pd.Series({"x2": 1.0} if effects else {"Intercept": -0.5, "x1": 1.0, "x2": 1.0})
    if model == "probit":
        truth /= {"": 1.72**0.5, "two-way": 1.0, "three-way": _NOISE}[effects]
    if model == "ppml":
        truth = truth.drop("Intercept", errors="ignore") / 2
    formula = f"y ~ {'x2' if effects else 'x1 + x2'}{EFFECTS[effects]}"
    return Simulated(network, formula, truth, pd.Series(0, network.actors))
