"""Algorithm 2, and the forms that `blocks=` takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from data_prep.design.sample import Sample
from data_prep.errors import InputError, Note, TooLargeError, some, unknown, warn
from data_prep.memory import require_memory
from data_prep.network.network import Network
from data_prep.reading.ids import as_index, check_unique, locate, match_name, missing_actors, tidy_id
from moment_estimator.similarity import binned_similarity, exact_similarity
from moment_estimator.spectral import MIN_BLOCK, BlockEstimate, check_block_count, spectral_blocks

BlockCount = int | Literal["auto"]
BlocksOption: TypeAlias = int | str | pd.Series | Mapping[Any, Any] | BlockEstimate


def ks_blocks(
    residuals: np.ndarray, n_blocks: BlockCount, directed: bool, neighbours: int | None, seed: int, exact: bool = False
) -> BlockEstimate:
    n = len(residuals)
    require_memory(42.0 * n * n, f"Estimating blocks for {n:,} actors", "Give the blocks, or use fewer actors.")
    usable = ~np.isnan(residuals)
    similarity = (exact_similarity if exact else binned_similarity)(residuals, directed)
    return spectral_blocks(similarity, usable.any(axis=0) | usable.any(axis=1), n_blocks, neighbours, seed)


def estimate_blocks(
    residuals: Any, n_blocks: BlockCount = 2, *, neighbours: int | None = None, exact: bool = False, seed: int = 0
) -> BlockEstimate:
    """Group actors whose residual products have like distributions (Algorithm 2).

    Args:
        residuals: n × n, senders by receivers, with NaN where unusable. The diagonal is ignored, and a symmetric
            array is taken as undirected.
        n_blocks: a number, or "auto" for the eigengap rule, which can answer 1.
        neighbours: the size of each actor's neighbourhood. Default: 0.2 n.
        exact: list every product instead of binning them. Far slower; for checks on small networks.
    """
    if isinstance(residuals, pd.DataFrame) and set(residuals.index) == set(residuals.columns):
        residuals = residuals.loc[:, residuals.index]
    try:
        matrix = np.array(residuals, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The residuals must be a square numeric array ({error}).") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 4:
        raise InputError(f"The residuals have shape {matrix.shape}. Give an n × n array for at least four actors.")
    np.fill_diagonal(matrix, np.nan)
    if np.isinf(matrix).any():
        raise InputError("Some residuals are infinite. Set those to NaN.")
    directed = not np.array_equal(matrix, matrix.T, equal_nan=True)
    estimate = ks_blocks(matrix, n_blocks, directed, neighbours, seed, exact)
    warn(estimate.notes)
    return estimate


@dataclass(frozen=True, eq=False)
class Blocks:
    """The blocks of a fit."""

    labels: np.ndarray  # (n,): positions in `names`
    names: tuple[Any, ...]
    eigenvalues: np.ndarray | None = None  # None when the blocks were given
    notes: tuple[Note, ...] = ()


def _actor_attribute(name: str, network: Network, sample: Sample) -> pd.Series:
    """An actor column's values. An edge column that depends on the sender alone serves too."""
    found = match_name(f"{name}_sender", network.columns) or match_name(name, network.columns)
    if found is None:
        names = [key.removesuffix("_sender") for key, column in network.columns.items() if column.origin != "receiver"]
        raise unknown("column", name, names, "the network, for blocks=")
    column = network.columns[found]
    grid = column.grid(network.n_actors)
    grid = grid.T if column.origin == "receiver" or found.endswith("_receiver") else grid
    low, high = np.fmin.reduce(grid, axis=1), np.fmax.reduce(grid, axis=1)
    if len(grid) == 1 or (low < high).any():
        raise InputError(f"Column {found!r} does not have one value per actor, so it cannot give blocks.")
    return pd.Series(column.decode(low[sample.kept]), sample.actors)


def _given_blocks(option: Any, network: Network, sample: Sample) -> Blocks:
    if isinstance(option, str):
        option = _actor_attribute(option, network, sample)
    elif isinstance(option, Mapping):
        option = pd.Series(list(option.values()), as_index(option))
    elif isinstance(option, np.ndarray | list) and network.actors.equals(pd.RangeIndex(len(option))):
        option = pd.Series(option)
    if not isinstance(option, pd.Series):
        raise InputError(
            f"blocks= takes a number, 'auto', an actor column's name, or a Series or mapping by actor, not "
            f"{type(option).__name__}. Index the labels by actor: pd.Series(labels, index=network.actors)."
        )
    check_unique(option.index, "blocks=")
    rows = locate(sample.actors, option.index)
    if (rows < 0).any():
        raise missing_actors(sample.actors[rows < 0], option.index, "blocks=", "Give every actor a block.")
    values = as_index(map(tidy_id, option.iloc[rows]))
    if values.hasnans:
        raise InputError(f"Actor {some(sample.actors[values.isna()])} has no block. Give every actor one.")
    labels, names = pd.factorize(values, sort=True)
    return Blocks(labels, tuple(names.tolist()))


def plan_blocks(option: BlocksOption, network: Network, sample: Sample, most: int) -> Blocks | BlockCount:
    """Check `blocks=` before any fitting. Returns the blocks, or how many to estimate."""
    if isinstance(option, str) and option == "auto":
        return "auto"
    if isinstance(option, BlockEstimate):
        if len(option.labels) != len(sample.actors):
            raise InputError(f"blocks= has {len(option.labels)} labels for the fit's {len(sample.actors)} actors.")
        plan: Blocks | int = _from_estimate(option)
    elif isinstance(option, int | float | np.number):
        check_block_count(option, len(sample.actors))
        plan = Blocks(np.zeros(len(sample.actors), int), (0,)) if option == 1 else int(option)
    else:
        plan = _given_blocks(option, network, sample)
    number = len(plan.names) if isinstance(plan, Blocks) else plan
    if number > most:
        raise TooLargeError(
            f"{number:,} blocks are more than this model's limit of {most}: the number of covariances grows as "
            "their cube. Merge blocks, or ask for fewer."
        )
    if isinstance(plan, Blocks) and (small := np.flatnonzero(np.bincount(plan.labels) < MIN_BLOCK)).size:
        names = some(plan.names[block] for block in small)
        raise InputError(
            f"Block {names} has fewer than {MIN_BLOCK} actors, too few to estimate. Merge it with another."
        )
    return plan


def _from_estimate(estimate: BlockEstimate) -> Blocks:
    return Blocks(estimate.labels, tuple(range(estimate.n_blocks)), estimate.eigenvalues, estimate.notes)


def resolve_blocks(plan: Blocks | BlockCount, estimator: Callable[[BlockCount], BlockEstimate]) -> Blocks:
    return plan if isinstance(plan, Blocks) else _from_estimate(estimator(plan))
