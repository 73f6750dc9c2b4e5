"""Where a pooled fit starts: from nothing, or, for a bootstrap draw, from the fit that it was drawn from."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from pseudolik.pooled.outcomes import Outcomes


class Start(NamedTuple):
    """In the user's units."""

    params: Mapping[str, float]
    sigma: float


_start: ContextVar[Start | None] = ContextVar("start", default=None)


@contextmanager
def starting_from(start: Start | None) -> Iterator[None]:
    """For the fits within this block, on this thread."""
    token = _start.set(start)
    try:
        yield
    finally:
        _start.reset(token)


def starting_gamma(outcomes: Outcomes) -> np.ndarray | None:
    """Fixed effects start from zero, and fitted slopes without their effects are no better a start."""
    start, design = _start.get(), outcomes.design
    if start is None or design.factors or set(start.params) != set(design.terms):
        return None
    beta = design.from_params(np.array([start.params[term] for term in design.terms]))
    precision = outcomes.unit / start.sigma if outcomes.has_scale else 1.0
    return np.append(1.0, (outcomes.shift - beta) / outcomes.unit) * precision
