"""The sandwich's sums by actor and by dyad, from the expansion, one tile at a time."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moment_estimator.configurations import PairClass, Side
from moment_estimator.sandwich import Influence
from pseudolik.compute.devices import fetch
from pseudolik.compute.tiles import Tiles
from pseudolik.pairwise.engines import dyad_kernels, star_kernels
from pseudolik.pairwise.engines.basis import ORDER
from pseudolik.pairwise.engines.panels import MAX_PANELS, plan_expansion
from pseudolik.pairwise.engines.star_kernels import ScoreSeries
from pseudolik.pairwise.engines.strips import Zeros, dyad_point, layer_sums, meetings, within_dyads
from pseudolik.pairwise.objective import Solved

# Adds, to a (T, T, Q) array, some terms' influence for a strip's actors and one strip of partners.
Source = Callable[[int, Array], Array]


@jax.jit
def combine(forward: Array, backward: Array, reciprocal: Array) -> tuple[Array, Array, Array]:
    """ψ_i for a tile's rows and for its columns, and its Σ ψ_ij ψ_ijᵀ.

    `forward[i, j]` sums the terms that meet at i and hold the dyad {i, j}; `backward[j, i]` those that meet at j.
    Such a term holds two dyads of the actor it meets at, and so counts half towards that actor in each.
    """
    backward = backward.swapaxes(0, 1)
    psi = forward + backward + reciprocal
    return (psi - forward / 2).sum(axis=1), (psi - backward / 2).sum(axis=0), jnp.tensordot(psi, psi, ((0, 1), (0, 1)))


def _star_sources(tiles: Tiles, zeros: Zeros, solved: Solved, width: int) -> list[tuple[int, int, Source]]:
    """A source for each strip and layer, with the strip and the partners' block. θ is padded to `width`."""
    objective, theta, _ = solved
    plan = plan_expansion(tiles, objective, theta, MAX_PANELS)
    padding = np.eye(objective.size, width)
    to_estimates = padding.T @ solved.to_estimates
    cells = {side: side.cell(tiles.directed) for side in plan.gammas}
    jacobians = {side: objective.gamma_jacobian(theta, cell) @ padding for side, cell in cells.items()}

    def for_strip(strip: int) -> list[tuple[int, int, Source]]:
        moments, slopes = (layer_sums(tiles, zeros, plan, strip, slopes) for slopes in (False, True))
        scores = dict.fromkeys(moments, ScoreSeries(zeros(2 * ORDER), zeros(2 * ORDER, width)))
        for meeting in meetings(plan, tiles.blocks[strip]):
            pair, a, b, table = meeting
            for own, other, flip in ((a, b, False), (b, a, True)):
                at = [objective.correlation_at[pair], *(objective.scale_at(cells[side]) for side, _ in (own, other))]
                scores[own] = star_kernels.add_score_series(
                    scores[own],
                    moments[other],
                    slopes[other],
                    table,
                    flip,
                    meeting.shares,
                    jacobians[other[0]],
                    padding[at],
                )

        def add(side: Side, k: int, partners: int, psi: Array) -> Array:
            tile, panel = tiles[side.direction, strip, partners], plan.panels[side][k]
            return star_kernels.add_influence(
                tile, plan.gammas[side], panel, scores[side, k], jacobians[side], to_estimates, psi
            )

        return [(strip, side.partner, partial(add, side, k)) for side, k in scores]

    return [source for found in tiles.placement.map(for_strip, tiles.strips) for source in found]


def _dyad_source(tiles: Tiles, solved: Solved, pair: PairClass, strip: int, times: int) -> Source:
    gammas, rho, jacobian = dyad_point(solved.objective, solved.theta, pair)
    to_estimates = times * jacobian @ solved.to_estimates

    def add(partners: int, psi: Array) -> Array:
        both = tiles["out", strip, partners], tiles["in", strip, partners]
        return dyad_kernels.add_influence(*both, gammas, rho, to_estimates, psi)

    return add


def expansion_influence(tiles: Tiles, zeros: Zeros, solved: Sequence[Solved]) -> Influence:
    n_estimates = solved[0].to_estimates.shape[1]
    # Two widths only, so that leaving out a sub-likelihood compiles nothing.
    width = tiles.p + 3 if all(len(one.objective.subs) == 1 for one in solved) else n_estimates
    stars: dict[tuple[int, int], list[Source]] = defaultdict(list)
    reciprocal: dict[tuple[int, int], list[Source]] = defaultdict(list)
    for one in solved:
        for strip, block, source in _star_sources(tiles, zeros, one, width):
            stars[strip, block].append(source)
        for pair in (sub.pair for sub in one.objective.subs if within_dyads(sub.pair)):
            # A dyad's own pair came into the stars through each of its two relations.
            sources, times = (reciprocal, 1) if pair.same_dyad else (stars, -2)
            for strip in tiles.strips_of(pair.blocks[0]):
                sources[strip, pair.blocks[1]].append(_dyad_source(tiles, one, pair, strip, times))

    def gather(sources: dict[tuple[int, int], list[Source]], strip: int, partners: int) -> Array:
        psi = zeros(tiles.size, n_estimates)
        for source in sources.get((strip, tiles.blocks[partners]), []):
            psi = source(partners, psi)
        return psi

    def sums(strips: tuple[int, int]) -> list[np.ndarray]:
        i, j = strips
        forward = gather(stars, i, j)
        return [
            fetch(a) for a in combine(forward, forward if i == j else gather(stars, j, i), gather(reciprocal, i, j))
        ]

    actors, dyads = np.zeros((len(tiles.strips), tiles.size, n_estimates)), np.zeros((n_estimates,) * 2)
    upper = [(i, j) for i in tiles.strips for j in tiles.strips[i:]]
    for (i, j), (rows, columns, squares) in zip(upper, tiles.placement.map(sums, upper), strict=True):
        actors[i] += rows
        actors[j] += columns * (i != j)
        dyads += squares / (2 if i == j else 1)
    return Influence(tiles.by_actor(list(actors)), dyads)
