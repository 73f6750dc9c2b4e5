"""What the simulation benchmarks share: worker processes, and where their output goes."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

HERE = Path(__file__).parent
FIGURES = HERE.parent / "docs" / "figures"


def _take_core(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def worker_pool() -> ProcessPoolExecutor:
    """A process on each core. They are spawned, because JAX does not survive a fork."""
    context = multiprocessing.get_context("spawn")
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    queue = context.Queue()
    for core in cores:
        queue.put(core)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(len(cores), context, _take_core, (queue,))


def checkpoint(name: str) -> Path:
    """Delete the folder after changing an estimator, or its old draws are reused."""
    (HERE / "checkpoints").mkdir(exist_ok=True)
    return HERE / "checkpoints" / f"{name}.jsonl"


def save(table: pd.DataFrame, name: str) -> None:
    table.to_csv(HERE / "results" / f"{name}.csv", index=False, float_format="%.4g")
