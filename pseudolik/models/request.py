"""What the user asked of `tobit` or `probit`, besides the formula."""

from typing import Any, NamedTuple

from data_prep.network.network import Network
from moment_estimator.membership import BlocksOption
from pseudolik.pairwise.options import PairwiseOptions


class Request(NamedTuple):
    network: Network
    blocks: BlocksOption
    options: PairwiseOptions
    progress: bool | None
    device: Any
