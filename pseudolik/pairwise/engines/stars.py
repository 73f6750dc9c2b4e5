"""The relations on one side of each actor, on the devices. A *star* is one actor's relations in one layer."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from data_prep.design.relations import summing
from pseudolik.compute.devices import fetch
from pseudolik.compute.kernels import Kernel
from pseudolik.compute.tiles import Segments, tiled
from pseudolik.pairwise.engines import star_kernels
from pseudolik.pairwise.engines.arrangement import Arrangement, SideRows
from pseudolik.pairwise.engines.basis import DERIVATIVE, ORDER


class Panels(NamedTuple):
    """For each status, a range of the index in equal pieces."""

    start: np.ndarray
    length: np.ndarray
    number: int

    def panel(self, k: int) -> np.ndarray:
        """As a kernel takes it."""
        found = np.ones((3, 3))
        found[:, : len(self.start)] = self.start, self.length / self.number, np.full(len(self.start), k)
        return found

    def differentiate(self, polynomials: np.ndarray) -> np.ndarray:
        """Of series (..., statuses × panels × ORDER), in the index."""
        return self._scaled((polynomials.reshape(-1, ORDER) @ DERIVATIVE.T).reshape(polynomials.shape))

    def differentiate_basis(self, sums: np.ndarray) -> np.ndarray:
        """From sums of P to sums of P'."""
        return self._scaled((sums.reshape(-1, ORDER) @ DERIVATIVE).reshape(sums.shape))

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        values *= np.repeat(2 * self.number / self.length, self.number * ORDER)
        return values


class _Slab(NamedTuple):
    segments: slice
    arrays: tuple[Array, Array, Any]  # z, each segment's status, and the number of tiles in use


class Stars:
    """Polynomials and moments are (stars, ..., statuses × panels × ORDER) on the host."""

    def __init__(self, arrangement: Arrangement, side: SideRows, squared: bool = False) -> None:
        self.arrangement, self.placement, self.shape = arrangement, arrangement.placement, arrangement.star_shape
        self.count, self.kinds, self._squared = side.stars, len(arrangement.statuses), squared
        keys = side.star * self.kinds + arrangement.status_number[arrangement.outcomes.status[side.rows]]
        segments = Segments.cut(keys, self.shape.width)
        self.keys = segments.keys
        self.rows = np.where(segments.entries >= 0, side.rows[segments.entries], -1)
        self.slabs = [self._slab(own) for own in segments.slabs(self.shape)]
        self.nbytes = sum(slab.arrays[0].nbytes for slab in self.slabs)

    def _slab(self, segments: slice) -> _Slab:
        shape, used = self.shape, -(-(segments.stop - segments.start) // self.shape.segments)
        rows = tiled(self.rows[segments], shape, -1)

        def build(part: slice) -> np.ndarray:
            z = np.zeros((shape.tiles, self.arrangement.variables, *rows[0, part].shape))
            self.arrangement.fill(z[:used].swapaxes(0, 1), rows[:used, part])
            z[:used, -1] **= 1 + self._squared
            return z

        z = self.placement.put((shape.tiles, self.arrangement.variables, shape.segments, shape.width), 2, build)
        status = tiled((self.keys[segments] % self.kinds).astype(np.int32), shape)
        return _Slab(segments, (z, self.placement.put(status.shape, 1, lambda part: status[:, part]), np.int32(used)))

    @cached_property
    def _to_stars(self) -> Any:
        return summing(self.keys, self.count * self.kinds)

    def _launch(
        self,
        kernel: Kernel,
        gamma: np.ndarray,
        panel: np.ndarray,
        by_segment: Callable[[slice], Any] | None = None,
        *shared: Any,
    ) -> list[np.ndarray]:
        padded = self.arrangement.padded(gamma)

        def run(slab: _Slab) -> np.ndarray:
            own = [] if by_segment is None else [by_segment(slab.segments)]
            return fetch(kernel(self.placement, *slab.arrays, padded, panel, *own, *shared))

        return list(self.placement.workers.map(run, self.slabs))

    def _by_segment(self, found: list[np.ndarray]) -> np.ndarray:
        parts = [own.reshape(-1, *own.shape[2:]) for own in found]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts))[: len(self.keys)]

    def _for_segments(self, polynomials: np.ndarray, panels: Panels, k: int) -> Callable[[slice], Any]:
        """Each segment's own star's, for its status and one panel."""
        own = polynomials.reshape(self.count * self.kinds, panels.number, ORDER, *polynomials.shape[2:])[:, k]
        return lambda segments: self.placement.share(tiled(own[self.keys[segments]], self.shape), 1)

    def moments(self, gamma: np.ndarray, panels: Panels, slopes: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """m (stars, K); and if asked ∂m/∂γ (stars, p + 1, K)."""
        kernel = star_kernels.moments_by_variable if slopes else star_kernels.moments
        sums = np.empty((self.count, len(gamma) + 1 if slopes else 1, self.kinds, panels.number, ORDER))
        for k in range(panels.number):
            found = self._by_segment(self._launch(kernel, gamma, panels.panel(k)))
            totals = (
                (self._to_stars @ found.reshape(len(found), -1))
                .reshape(self.count, self.kinds, -1, ORDER)
                .swapaxes(1, 2)
            )
            sums[:, :-1, :, k], sums[:, -1, :, k] = totals[:, : sums.shape[1] - 1], totals[:, -1]
        flat = sums.reshape(*sums.shape[:2], -1)
        return flat[:, -1], panels.differentiate_basis(flat[:, :-1]) if slopes else None

    def _total(self, kernel: Kernel, gamma: np.ndarray, panels: Panels, polynomials: np.ndarray) -> np.ndarray:
        found = []
        for k in range(panels.number):
            own = self._for_segments(polynomials, panels, k)
            found += self._launch(kernel, gamma, panels.panel(k), own)
        return np.sum(found, axis=0)

    def gradient(self, gamma: np.ndarray, panels: Panels, g: np.ndarray) -> np.ndarray:
        """Σ g'(t) z."""
        return self._total(star_kernels.gradient, gamma, panels, panels.differentiate(g))[: len(gamma)]

    def curvature(self, gamma: np.ndarray, panels: Panels, g: np.ndarray) -> np.ndarray:
        """Σ g''(t) z zᵀ."""
        bends = panels.differentiate(panels.differentiate(g))
        return self._total(star_kernels.curvature, gamma, panels, bends)[: len(gamma), : len(gamma)]

    def scores(self, gamma: np.ndarray, panels: Panels, polynomials: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """(slots, q), in the order of `rows`, from `polynomials` (stars, K, q + 1) and ∂γ/∂θ (p + 1, q)."""
        q, width = jacobian.shape[1], self.arrangement.variables + 2
        padded = np.zeros((self.arrangement.variables, width))
        padded[: len(gamma), :q] = jacobian
        wide = np.zeros((*polynomials.shape[:2], width + 1))
        wide[..., :q], wide[..., -1] = polynomials[..., :-1], polynomials[..., -1]
        total = np.zeros((*self.rows.shape, q))
        for k in range(panels.number):
            own = self._for_segments(wide, panels, k)
            found = self._launch(star_kernels.scores, gamma, panels.panel(k), own, padded)
            for slab, values in zip(self.slabs, found, strict=True):
                total[slab.segments] += values.reshape(-1, *values.shape[2:])[: len(total[slab.segments]), :, :q]
        return total.reshape(-1, q)
