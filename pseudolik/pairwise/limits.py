"""What a censored fit will cost, estimated before it starts."""

import numpy as np

from data_prep.design.design import Design
from data_prep.errors import TooLargeError
from data_prep.memory import require_memory
from moment_estimator.configurations import pair_classes
from pseudolik.compute.tiles import tile_size
from pseudolik.pairwise.engines.basis import ORDER
from pseudolik.pairwise.options import TobitOptions

MAX_DIRECT_PAIRS = 2e8
# For a whole fit: every evaluation, the Hessians and the sandwich.
_DIRECT_SECONDS_PER_PAIR = 2e-5
_RUNTIME_BYTES = 2**29


def check_limits(design: Design, options: TobitOptions, n_blocks: int, estimates_blocks: bool) -> None:
    n, p = design.n, design.p
    pairwise = options.method != "pooled"
    if pairwise and options.engine == "direct" and options.pairs == "all":
        degrees = design.sample.rows.sum(axis=0) + design.sample.rows.sum(axis=1)
        if (pairs := float(np.sum(degrees * (degrees - 1.0) / 2))) > MAX_DIRECT_PAIRS:
            raise TooLargeError(
                f"engine='direct' would list {pairs:,.0f} pairs at every step, for about "
                f"{pairs * _DIRECT_SECONDS_PER_PAIR / 3600:,.0f} hours; its limit is {MAX_DIRECT_PAIRS:,.0f}. "
                "Use engine='expansion', which gives the same result."
            )

    size = tile_size(n, p, 1)
    slots = n + n_blocks * size
    estimates = p + len(pair_classes(n_blocks, design.directed))
    by_relation = 1 + sum(min(column.shape) > 1 for column in design.columns)
    needed = _RUNTIME_BYTES + (16 * by_relation + 4) * slots**2 + 32 * slots * p * p
    needed += 8 * size**2 * (16 * estimates + 40 * p)
    if estimates_blocks:
        needed += (42 if options.block_method == "ks" else 32) * n * n
    if pairwise and (options.engine == "direct" or options.pairs == "disjoint"):
        needed += (4 * estimates * (options.cov_type == "network") + 60) * n * n
    elif pairwise:
        series = 4 * n_blocks**2 * (p + 3) if options.method == "split" else 2 * n_blocks * estimates
        needed += 8 * slots * 2 * ORDER * series * 2
    require_memory(
        needed,
        f"Fitting {n:,} actors with {p} coefficients and {n_blocks} block{'s' * (n_blocks > 1)}",
        "Use fewer actors, fewer blocks, or fewer terms that vary by relation.",
    )
