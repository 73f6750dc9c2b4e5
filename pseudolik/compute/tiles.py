"""The relations on the devices, in square tiles of one shape, so that each kernel compiles once."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from moment_estimator.configurations import Direction, Side
from moment_estimator.pair_sums import block_strips
from pseudolik.compute.devices import Placement
from pseudolik.pooled.censored import CENSORED, MISSING, UNCENSORED, CensoredData


class Tile(NamedTuple):
    """The relations between a strip of actors (rows) and a strip of their partners (columns).

    Its variables are z = (y, x). Those that belong to an actor are kept per actor, and are 0 at the other end.
    """

    status: Array  # (T, T)
    relation: Array  # (variables by relation, T, T)
    centre: Array  # (variables by actor, T)
    partner: Array  # (variables by actor, T)

    @property
    def observed(self) -> Array:
        return self.status != MISSING

    @property
    def censored(self) -> Array:
        return self.status == CENSORED

    @property
    def uncensored(self) -> Array:
        return self.status == UNCENSORED

    def indices(self, gamma: Array) -> Array:
        """(T, T): z · γ, and 0 where unobserved."""
        own, by_actor = gamma[: len(self.relation)], gamma[len(self.relation) :]
        total = (
            (by_actor @ self.centre)[:, None]
            + by_actor @ self.partner
            + sum(g * z for g, z in zip(own, self.relation, strict=True))
        )
        return jnp.where(self.observed, total, 0.0)

    def variables(self) -> Array:
        """(p + 1, T, T)."""
        return jnp.concatenate([self.relation, self.centre[:, :, None] + self.partner[:, None, :]])

    def total(self, weights: Array) -> Array:
        """(p + 1,): Σ weight × z."""
        by_actor = self.centre @ weights.sum(axis=1) + self.partner @ weights.sum(axis=0)
        return jnp.concatenate([jnp.tensordot(self.relation, weights, 2), by_actor])


def cross(first: Array, second: Array) -> Array:
    """Σ over a tile of the outer product of two stacks (k, T, T)."""
    return jnp.einsum("aij,bij->ab", first, second)


def tile_size(n: int, p: int, n_devices: int) -> int:
    """One of a few sizes, whatever the blocks: near a block's size if n is small, and within the cache if large."""
    size = 32 if n <= 48 else 56 if n <= 96 else 96 if n <= 192 else 128
    size = min(size, 56 if p > 32 else size, 32 if p > 128 else size)
    if n > 8 * size:
        size *= math.isqrt(n_devices)
    return -(-size // n_devices) * n_devices


class Tiles:
    """Every relation, once among its sender's rows and once among its receiver's.

    All that meets at an actor is then in that actor's rows, so devices that share the rows exchange only sums.
    """

    def __init__(self, data: CensoredData, labels: np.ndarray, placement: Placement) -> None:
        design = data.design
        self.placement, self.directed, self.n, self.p = placement, design.directed, design.n, design.p
        self.size = size = tile_size(design.n, design.p, len(placement.devices))
        strips = block_strips(labels, size)
        self.blocks = [block for block, _ in strips]
        self.members = [members for _, members in strips]
        by_relation = sum(min(column.shape) > 1 for column in design.columns)

        def actor_variables(members: np.ndarray, axis: int) -> np.ndarray:
            values = np.zeros((design.p - by_relation, size))
            for k in range(by_relation, design.p):
                if design.columns[k].shape[axis] > 1:
                    own = design.columns[k].ravel()[members]
                    values[k - by_relation, : len(members)] = (own - design.centre[k]) / design.spread[k]
            return values

        ends = [[actor_variables(members, axis) for members in self.members] for axis in (0, 1)]
        centres = [[placement.put(values, 1) for values in end] for end in ends]
        partners = [[placement.put(values, None) for values in end] for end in ends]
        self._tiles: dict[tuple[Direction, int, int], Tile] = {}

        def add_row(i: int) -> None:
            for j, cols in enumerate(self.members):
                rows = self.members[i]
                status, relation = np.zeros((size, size), np.int8), np.zeros((1 + by_relation, size, size))
                status[: len(rows), : len(cols)], z = data.take(rows[:, None], cols)
                relation[:, : len(rows), : len(cols)] = z[: 1 + by_relation]
                stored = placement.put(status, 0), placement.put(relation, 1)
                self._tiles["out", i, j] = Tile(*stored, centres[0][i], partners[1][j])
                if design.directed:
                    stored = placement.put(status.T.copy(), 0), placement.put(relation.swapaxes(1, 2).copy(), 1)
                    self._tiles["in", j, i] = Tile(*stored, centres[1][j], partners[0][i])

        list(placement.map(add_row, range(len(strips))))

    def __getitem__(self, key: tuple[Direction, int, int]) -> Tile:
        return self._tiles[key]

    def release(self) -> None:
        """Free the devices' memory before the relations are tiled another way."""
        self._tiles.clear()

    @property
    def strips(self) -> range:
        return range(len(self.blocks))

    @property
    def directions(self) -> tuple[Direction, ...]:
        return ("out", "in") if self.directed else ("out",)

    def strips_of(self, block: int) -> list[int]:
        return [strip for strip, own in enumerate(self.blocks) if own == block]

    def row(self, side: Side, strip: int) -> list[Tile]:
        """The tiles of one strip of a side's actors."""
        return [self._tiles[side.direction, strip, other] for other in self.strips_of(side.partner)]

    def by_actor(self, per_strip: list[np.ndarray]) -> np.ndarray:
        """Join an array for each strip, with a row for each slot, into one in the actors' order."""
        joined = np.empty((self.n, *per_strip[0].shape[1:]))
        for members, values in zip(self.members, per_strip, strict=True):
            joined[members] = values[: len(members)]
        return joined

    def by_strip(self, values: np.ndarray) -> list[np.ndarray]:
        """The inverse of `by_actor`, with 0 in the empty slots."""
        split = np.zeros((len(self.members), self.size, *values.shape[1:]))
        for slots, members in zip(split, self.members, strict=True):
            slots[: len(members)] = values[members]
        return list(split)
