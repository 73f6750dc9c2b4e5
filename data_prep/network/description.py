"""What a network holds, in words."""

import numpy as np

from data_prep.network.layout import Layout


def shape_facts(layout: Layout, ends: tuple[str, str]) -> dict[str, str]:
    """The modes, groups and periods, where there are any."""
    facts = {}
    if layout.modes is not None:
        senders, receivers = np.bincount(layout.modes, minlength=2)
        facts["Modes"] = f"two: {senders:,} senders ({ends[0]}) by {receivers:,} receivers ({ends[1]})"
    if layout.groups is not None:
        sizes = np.unique(layout.groups, return_counts=True)[1]
        each = f"{sizes.min():,}" if sizes.min() == sizes.max() else f"{sizes.min():,} to {sizes.max():,}"
        facts["Groups"] = f"{len(sizes):,} ({layout.group_name}), of {each} actors"
    if layout.periods:
        used = sorted({layer.period for layer in layout.layers})
        facts["Periods"] = (
            f"{len(used):,} ({layout.period_name}), from {layout.periods[used[0]]} to {layout.periods[used[-1]]}"
        )
    return facts
