"""A network as a population of actors to draw from."""

from dataclasses import dataclass, replace

import numpy as np

from data_prep.design.design import Design
from data_prep.design.sample import source_name
from data_prep.errors import InputError
from data_prep.network.columns import Column, as_slots
from data_prep.network.layout import ENDS
from data_prep.network.network import Network


def _quoted(name: str) -> str:
    return f"`{name}`"


@dataclass(frozen=True, eq=False)
class Population:
    """Its terms are evaluated once, so that scale(x) or a spline means the same in every draw."""

    network: Network
    formula: str
    terms: dict[str, str]  # from their names in `formula` to those in the user's
    order: np.ndarray  # of the actors by their data, so that draws depend on no id

    @classmethod
    def of(cls, design: Design, network: Network) -> "Population":
        sample = design.sample
        base = network.select(sample.kept)
        terms = {term.replace("`", "'"): term for term in design.terms}
        grids = {name: design.columns[design.names.index(term)] for name, term in terms.items() if term != "Intercept"}
        parts = ["1" if "Intercept" in terms or sample.formula.absorbed else "0", *map(_quoted, grids)]
        if design.offset is not None:
            grids[" offset"] = design.offset
            parts.append("offset(` offset`)")
        grids[response := " response"] = design.response
        grids |= {
            name: grid
            for name, grid in sample.grids.items()
            if name != source_name(network, name) and name not in grids
        }
        formula = f"{_quoted(response)} ~ {' + '.join(parts)}"
        if sample.formula.absorbed:
            formula += " | " + " + ".join("^".join(map(_quoted, names)) for names in sample.formula.absorbed)
        columns = {**base.columns, **{name: Column(np.array(grid), "matrix") for name, grid in grids.items()}}
        frozen = replace(base, columns=columns, listed=sample.observed.copy(), absent="missing")
        sums = design.relations.by_actor(np.array([design.relations.pick(grid) for grid in grids.values()]))
        order = np.lexsort(np.round(sums / np.maximum(np.abs(sums).max(axis=0), 1e-300), 9).T)
        return cls(frozen, formula, terms, order)

    def with_labels(self, name: str, labels: np.ndarray) -> "Population":
        """With an actor column of whole numbers."""
        slots, columns = self.network.layout.slots, dict(self.network.columns)
        for end in ENDS:
            columns[f"{name}_{end}"] = Column(as_slots(labels[slots[end].actor].astype(float), end), end)
        return replace(self, network=replace(self.network, columns=columns))

    def draw(self, rng: np.random.Generator, size: int | None = None) -> Network:
        """Whole actors, with replacement. Two modes keep their shares."""
        n, modes = self.network.n_actors, self.network.layout.modes
        if size is not None and (isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 4):
            raise InputError(f"n={size!r} must be a whole number of actors, 4 or more.")
        pools = [self.order] if modes is None else [self.order[modes[self.order] == mode] for mode in (0, 1)]
        chosen = [rng.choice(pool, max(round((size or n) * len(pool) / n), 2)) for pool in pools]
        return self.network.select(np.sort(np.concatenate(chosen)))
