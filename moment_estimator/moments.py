"""Algorithm 1: each of Ω's parameters is the mean product of residuals over its class."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from data_prep.design.stacks import Products
from moment_estimator.configurations import PairClass
from moment_estimator.pair_sums import pair_sums


class Moment(NamedTuple):
    estimate: float  # NaN for a class without pairs
    pairs: int


def moments_from_sums(sums: Mapping[PairClass, np.ndarray]) -> dict[PairClass, Moment]:
    """Read the moments off pair sums whose last two entries are the residual and 1."""
    return {pair: moment_of(Products.of(total)) for pair, total in sums.items()}


def moment_of(products: Products) -> Moment:
    pairs = round(products.terms)
    return Moment(products.yy / pairs if pairs else np.nan, pairs)


def estimate_moments(residuals: np.ndarray, labels: np.ndarray, directed: bool = True) -> dict[PairClass, Moment]:
    """Algorithm 1: the mean product of residuals, and the number of pairs, in each class.

    Args:
        residuals: n × n, senders by receivers, with NaN where unobserved.
        labels: each actor's block: 0, 1, ….
        directed: False if the residuals are symmetric.

    Example:
        >>> import numpy as np
        >>> from moment_estimator import estimate_moments
        >>> [moment.pairs for moment in estimate_moments(np.ones((4, 4)), np.zeros(4, int)).values()]
        [12, 6, 12, 12, 24]
    """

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
