"""How often `fit.check()` fails on the true model, and how often each check finds its own fault.

Usage: python -m benchmarks.checks

It takes about three minutes on two cores.
"""

import pandas as pd

from benchmarks.faults import FAULTS, MAKERS, TRUE_MODELS, true_model
from benchmarks.workers import save, worker_pool

DRAWS, FAULT_DRAWS = 100, 50


def false_alarms(name: str) -> tuple[str, str, float]:
    failed = sum(not true_model(name, seed).check()["passed"].all() for seed in range(DRAWS))
    return "any check", f"None: {name}.", failed / DRAWS


def power(name: str) -> tuple[str, str, float]:
    failed = sum(not FAULTS[name](seed).check().loc[name, "passed"] for seed in range(FAULT_DRAWS))
    return name, str(MAKERS[name].__doc__), failed / FAULT_DRAWS


if __name__ == "__main__":
    with worker_pool() as pool:
        table = pd.DataFrame(
            [*pool.map(power, FAULTS), *pool.map(false_alarms, TRUE_MODELS)], columns=["check", "fault", "fails"]
        )
    save(table, "checks")
    print(table.to_string(index=False))
