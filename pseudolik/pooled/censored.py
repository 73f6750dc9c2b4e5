"""A design whose response is censored: its checks, and the scaled form that the likelihoods read."""

from dataclasses import dataclass

import numpy as np

from data_prep.design.design import Design, cross, dependent_columns
from data_prep.errors import AssumptionWarning, InputError, Note, count, some
from moment_estimator.configurations import Cell

MISSING, CENSORED, UNCENSORED = 0, 1, 2


def relation_status(design: Design, left: float) -> np.ndarray:
    """(n, n). A response within rounding of the limit, such as log(159 + 0) at log(159), is censored."""
    above = design.response > left + 1e-12 * abs(left)
    return design.observed.astype(np.int8) + (above & design.observed)


@dataclass(frozen=True, eq=False)
class CensoredData:
    design: Design
    left: float
    status: np.ndarray  # (n, n)
    unit: float  # the likelihoods see (y - origin) / unit
    notes: tuple[Note, ...]

    @property
    def origin(self) -> float:
        """The limit, if an intercept can absorb it."""
        return self.left if "Intercept" in self.design.names else 0.0

    @property
    def shift(self) -> np.ndarray:
        """What `origin` takes from the coefficients."""
        return self.origin * (np.array(self.design.names) == "Intercept")

    def take(self, senders: np.ndarray, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The status, and z = (y, x) as (p + 1, ...), whose product with γ = (1, -β) / σ is the index."""
        status, stack = self.status[senders, receivers], self.design.take(senders, receivers)
        stack[-1] = (np.where(status == UNCENSORED, stack[-2], self.left) - self.origin) * stack[-1] / self.unit
        return status, stack[[-1, *range(self.design.p)]]


def uncensored_grams(design: Design, status: np.ndarray, labels: np.ndarray) -> dict[Cell, np.ndarray]:
    """By sender's and receiver's block: the design's Gram matrix over the uncensored relations."""
    n_blocks = labels.max() + 1
    grams = {(u, v): np.zeros_like(design.gram) for u in range(n_blocks) for v in range(n_blocks)}
    height = max(2**18 // design.n, 1)
    for start in range(0, design.n, height):
        i, j = np.nonzero(status[start : start + height] == UNCENSORED)
        stack, cells = design.take(i + start, j), labels[i + start] * n_blocks + labels[j]
        for (u, v), gram in grams.items():
            part = stack[:, cells == u * n_blocks + v]
            gram += cross(part, part)
    return grams


def _check_identified(design: Design, gram: np.ndarray) -> None:
    uncensored = round(gram[-1, -1]) // (1 if design.directed else 2)
    if uncensored <= design.p + 1:
        raise InputError(
            f"Only {count(uncensored, 'relation')} of {str(design.sample.formula.response)!r} lie above the limit, "
            f"too few for {design.p} coefficients and a variance. Drop terms, or add data."
        )
    if dependent := dependent_columns(gram[:-2, :-2]):
        names = [design.names[k] for k in dependent if design.names[k] != "Intercept"]
        raise InputError(
            f"{some(names, 10)} {'does not vary' if len(names) == 1 else 'are collinear'} among the uncensored "
            "relations, as when a dummy or a level is only ever censored, so no finite coefficient fits. "
            "Drop the term, or merge that level with another."
        )


def censor(design: Design, left: float) -> CensoredData:
    name, sample = str(design.sample.formula.response), design.sample
    if (below := (design.response < left - 1e-12 * abs(left)) & sample.rows).any():
        raise InputError(
            f"The response {name!r} is below the limit {left:g} for {count(int(below.sum()), 'relation')}, such as "
            f"{sample.example(below)}; the lowest is {float(design.response[below].min())!r}. "
            "Set left= to the value that stands for no flow, or use ols."
        )
    status = relation_status(design, left)
    if not (status == UNCENSORED).any():
        raise InputError(f"The response {name!r} is censored at {left:g} for every relation. Check it, and left=.")
    _check_identified(design, uncensored_grams(design, status, np.zeros(design.n, int))[0, 0])
    notes = []
    if not (status == CENSORED).any():
        lowest = float(design.response[sample.rows].min())
        message = f"No relation is censored at {left:g}. If {name!r} = {lowest!r} stands for no flow, set left= to it"
        notes.append(Note(AssumptionWarning, message + "; if the zeros are unlisted, use absent='zero'."))
    unit = float((design.response[status == UNCENSORED] - left).mean())
    return CensoredData(design, left, status, unit, tuple(notes))
