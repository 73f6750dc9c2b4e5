"""The options of `tobit`, checked once."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args, get_type_hints

from data_prep.errors import InputError, check_choice, check_whole

Method = Literal["split", "joint", "pooled"]
Pairs = Literal["all", "disjoint"]
TobitCovariance = Literal["network", "independent"]
EngineName = Literal["expansion", "direct"]
BlockMethod = Literal["scale", "ks"]
LinearCovariance = Literal["block", "exchangeable", "dyadic", "independent"]

MAX_TOBIT_BLOCKS = 8
MAX_LINEAR_BLOCKS = 20
MAX_CORRELATION = 0.999


@dataclass(frozen=True)
class TobitOptions:
    method: Method
    pairs: Pairs
    cov_type: TobitCovariance
    engine: EngineName
    block_method: BlockMethod
    small_sample: bool
    left: float
    correlation_bound: float
    min_variance: float
    neighbours: int | None
    seed: int

    def __post_init__(self) -> None:
        if self.cov_type == "dyadic":
            raise InputError("tobit has no cov_type='dyadic'. Use 'network': with method='pooled' that is dyadic.")
        for name in ("method", "pairs", "cov_type", "engine", "block_method"):
            check_choice(name, getattr(self, name), get_args(get_type_hints(TobitOptions)[name]))
        check_choice("small_sample", self.small_sample, (True, False))
        check_whole("seed", self.seed, 0)
        for name, low, high, allowed in (
            ("left", -math.inf, math.inf, "a finite number"),
            ("correlation_bound", 0.0, math.nextafter(MAX_CORRELATION, 1), f"above 0 and at most {MAX_CORRELATION}"),
            ("min_variance", 0.0, 1.0, "between 0 and 1: it is a share of the pooled Tobit's variance"),
        ):
            value = getattr(self, name)
            if not isinstance(value, Real) or not low < float(value) < high:
                raise InputError(f"{name}={value!r} must be {allowed}.")
        if self.method == "pooled" and self.pairs != "all":
            raise InputError("method='pooled' takes relations one at a time. Leave out pairs=.")
