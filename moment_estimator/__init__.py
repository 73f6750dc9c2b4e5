"""Block-exchangeable errors by moments: the paper's Algorithms 1 and 2, and the sandwiches. Imports no JAX."""

from moment_estimator.blocks import estimate_blocks
from moment_estimator.configurations import CONFIGURATIONS, PairClass, pair_classes
from moment_estimator.least_squares import LeastSquares
from moment_estimator.moments import estimate_moments
from moment_estimator.spectral import BlockEstimate

__all__ = [
    "CONFIGURATIONS",
    "BlockEstimate",
    "LeastSquares",
    "PairClass",
    "estimate_blocks",
    "estimate_moments",
    "pair_classes",
]
