"""The sum over all pairs of relations, with its gradient and Hessian, in O(n²)."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

from moment_estimator.configurations import PairClass
from moment_estimator.sandwich import Influence
from pseudolik.compute.devices import Placement, fetch, fetch_sum
from pseudolik.compute.tiles import Tiles
from pseudolik.pairwise.engines import dyad_kernels, star_kernels
from pseudolik.pairwise.engines.basis import ORDER, interpolate
from pseudolik.pairwise.engines.expansion_influence import expansion_influence
from pseudolik.pairwise.engines.panels import MAX_PANELS, MAX_SEARCH_PANELS, Plan, plan_expansion
from pseudolik.pairwise.engines.strips import Zeros, dyad_point, layer_sums, meetings, within_dyads
from pseudolik.pairwise.objective import Evaluation, Objective, Solved

Part = tuple[float, np.ndarray, np.ndarray]  # a value, a gradient and a Hessian in θ


def compile_slow_kernels(placement: Placement, size: int, directed: bool) -> None:
    """These depend on no data, so they can compile while the data are being prepared."""
    panel = np.array([[0.0, 1.0, 0.0]] * 2)
    if directed:
        status, t = (placement.put(np.zeros((size, size), kind), 0) for kind in (np.int8, float))
        dyads = dyad_kernels.Dyads((status, status), (t, t, t))
        dyad_kernels.first_derivatives(dyads)
        dyad_kernels.second_derivatives(dyads)
    interpolate(panel, panel, np.float64(0.0))


class ExpansionEngine:
    """Kernels differentiate in γ, where the index is linear. The chain rule to θ is small and runs on the host."""

    def __init__(self, tiles: Tiles) -> None:
        self.tiles, self.zeros = tiles, Zeros(tiles)

    def evaluate(self, objective: Objective, theta: np.ndarray, hessian: bool = False) -> Evaluation:
        tiles = self.tiles
        plan = plan_expansion(tiles, objective, theta, MAX_PANELS if hessian else MAX_SEARCH_PANELS)
        jobs: list[Callable[[], Part]] = []
        for strip, block in enumerate(tiles.blocks):
            here = [sub.pair for sub in objective.subs if sub.pair.blocks[0] == block]
            jobs += [partial(self._dyads, objective, theta, p, strip, hessian) for p in here if within_dyads(p)]
            if any(not pair.same_dyad for pair in here):
                jobs.append(partial(self._stars, objective, theta, plan, strip, hessian))
        # With one strip to a block, handing work to threads costs more than it saves.
        run = tiles.placement.map if len(tiles.blocks) > max(tiles.blocks) + 1 else map
        value, gradient, second = (np.sum(parts, axis=0) for parts in zip(*run(lambda job: job(), jobs), strict=True))

        # The factor 1/σ of each uncensored relation in each pair.
        for sub in objective.subs:
            for cell, uncensored in zip(sub.pair.cells, sub.uncensored, strict=True):
                value -= uncensored * theta[objective.scale_at(cell)]
                gradient[objective.scale_at(cell)] -= uncensored
        return Evaluation(float(value), gradient, second if hessian else None, plan.accurate)

    def influence(self, solved: Sequence[Solved]) -> Influence:
        return expansion_influence(self.tiles, self.zeros, solved)

    def _stars(self, objective: Objective, theta: np.ndarray, plan: Plan, strip: int, hessian: bool) -> Part:
        """The pairs that meet at one strip's actors."""
        tiles, directed = self.tiles, self.tiles.directed
        moments = layer_sums(tiles, self.zeros, plan, strip, slopes=False)
        slopes = layer_sums(tiles, self.zeros, plan, strip, slopes=True) if hessian else {}
        g = dict.fromkeys(moments, self.zeros(2 * ORDER))
        launched = []
        for meeting in meetings(plan, tiles.blocks[strip]):
            pair, a, b, table = meeting
            totals, g[b], g[a] = star_kernels.contract(moments[a], moments[b], table, meeting.shares, g[a], g[b])
            both = (moments[a], moments[b], slopes[a], slopes[b], table, meeting.shares) if hessian else None
            launched.append((pair, totals, both and star_kernels.contract_slopes(*both)))

        value, gradient, second = 0.0, np.zeros(objective.size), np.zeros((objective.size,) * 2)
        jacobians = {cell: objective.gamma_jacobian(theta, cell) for cell in {s.cell(directed) for s, _ in moments}}
        for (side, k), polynomial in g.items():
            cell, arguments = side.cell(directed), (plan.gammas[side], plan.panels[side][k], polynomial)
            row = tiles.row(side, strip)
            own = fetch_sum(star_kernels.gradient(tile, *arguments) for tile in row) @ jacobians[cell]
            gradient += own
            if hessian:
                curvature = fetch_sum(star_kernels.curvature(tile, *arguments) for tile in row)
                second += jacobians[cell].T @ curvature @ jacobians[cell] + _bend(own, objective.scale_at(cell))
        for pair, totals, blocks in launched:
            at, (total, by_rho, by_rho_twice) = objective.correlation_at[pair], fetch(totals)
            value += total
            gradient[at] += by_rho
            if blocks is not None:
                (j1, j2), mixed = (jacobians[cell] for cell in pair.cells), fetch(blocks)
                half = j1.T @ mixed[:, :-2] @ j2
                half[at] += mixed[:, -2] @ j1 + mixed[:, -1] @ j2
                second += half + half.T
                second[at, at] += by_rho_twice
        return value, gradient, second

    def _dyads(self, objective: Objective, theta: np.ndarray, pair: PairClass, strip: int, hessian: bool) -> Part:
        """The pairs (i, j), (j, i) for one strip of i."""
        tiles, size = self.tiles, self.tiles.p + 1
        gammas, rho, jacobian = dyad_point(objective, theta, pair)
        # Within one block each tile has a mirror image with the same sum.
        mirrored = pair.blocks[0] == pair.blocks[1]
        others = [other for other in tiles.strips_of(pair.blocks[1]) if other >= strip or not mirrored]
        weights = np.array([1 + (mirrored and other > strip) for other in others]) * within_dyads(pair)

        def total(kernel: Callable[..., jax.Array]) -> np.ndarray:
            found = [kernel(tiles["out", strip, j], tiles["in", strip, j], gammas, rho) for j in others]
            return np.tensordot(weights / pair.multiplicity, [fetch(array) for array in found], 1)

        first, second = total(dyad_kernels.value_and_gradient), np.zeros((objective.size,) * 2)
        if hessian:
            second = jacobian.T @ total(dyad_kernels.hessian) @ jacobian
            for rows, cell in zip((slice(size), slice(size, -1)), pair.cells, strict=True):
                second += _bend(first[1:][rows] @ jacobian[rows], objective.scale_at(cell))
        return first[0], first[1:] @ jacobian, second


def _bend(gradient: np.ndarray, scale_at: int) -> np.ndarray:
    """What the curvature of γ = (1, -β) exp(-log σ) adds to the Hessian, given the gradient through that γ."""
    bend = np.zeros((len(gradient),) * 2)
    bend[scale_at] = bend[:, scale_at] = -gradient
    return bend
