"""Algorithm 1: each of Ω's parameters is the mean product of residuals over its class."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moment_estimator.configurations import PairClass
from moment_estimator.pair_sums import pair_sums


class Moment(NamedTuple):
    estimate: float  # NaN for a class without pairs
    pairs: int


def moments_from_sums(sums: Mapping[PairClass, np.ndarray]) -> dict[PairClass, Moment]:
    """Read the moments off pair sums whose last two entries are the residual and 1."""
    counts = {pair: round(total[-1, -1]) for pair, total in sums.items()}
    return {pair: Moment(sums[pair][-2, -2] / pairs if pairs else np.nan, pairs) for pair, pairs in counts.items()}


def estimate_moments(residuals: np.ndarray, labels: np.ndarray, directed: bool = True) -> dict[PairClass, Moment]:
    """Algorithm 1 for an n × n array with NaN where unobserved, and blocks labelled 0, 1, …."""

    def take(senders: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        values = residuals[senders, receivers]
        usable = ~np.isnan(values) & (senders != receivers)
        return np.stack([np.where(usable, values, 0.0), usable])

    return moments_from_sums(pair_sums(take, labels, directed))


def class_table(classes: Sequence[PairClass], block_names: Sequence[Any], **columns: Any) -> pd.DataFrame:
    """A row per class, with the blocks under the user's names."""
    keys = {
        "configuration": [pair.configuration for pair in classes],
        "blocks": [tuple(block_names[block] for block in pair.blocks) for pair in classes],
    }
    return pd.DataFrame({**keys, **columns})
