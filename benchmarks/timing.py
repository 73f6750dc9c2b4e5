"""What the timed cases share."""

import time
from collections.abc import Callable, Mapping

import pandas as pd


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def in_turns(works: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Medians. Taking turns gives each the same share of the machine's noise, and the first round only warms up."""
    times = pd.DataFrame([{name: seconds(work) for name, work in works.items()} for _ in range(rounds + 1)])
    return times[1:].median().to_dict()
