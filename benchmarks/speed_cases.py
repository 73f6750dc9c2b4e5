"""The timed work. `benchmarks.speed` runs each case in a new process, which prints its seconds as JSON.

Usage: python -m benchmarks.speed_cases CASE ARGUMENT STARTED
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pseudolik

BLOCK_SIZES = (160, 250, 500, 1000, 2000)
_SURVREG = """
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
formula <- reformulate(setdiff(names(d), "y"), quote(Surv(y, y > 0, type = "left")))
cat(median(replicate(3, system.time(survreg(formula, d, dist = "gaussian"))[["elapsed"]])))
"""


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def airports(folder: str) -> tuple[str, pseudolik.Network]:
    """The 2016 air traffic; without it, a simulated network as large and as sparse."""
    if folder:
        air = pseudolik.load_air_traffic(folder)
        return air.formula, air.network()
    simulated = pseudolik.simulate_block_exchangeable(747, zeros=0.97)
    return simulated.formula, simulated.network


def air_fit(folder: str, started: float) -> dict[str, float]:
    """Cold counts the interpreter's start, the imports and reading the tables."""
    fit = partial(pseudolik.tobit, *airports(folder), blocks=2)
    assert fit().converged
    return {"cold": time.time() - started, "warm": seconds(fit)}


def small_fit(n: str, started: float) -> dict[str, float]:
    def fit(seed: int) -> None:
        simulated = pseudolik.simulate_block_exchangeable(int(n), zeros=0.75, seed=seed)
        pseudolik.tobit(simulated.formula, simulated.network, blocks=2)

    fit(0)
    return {"cold": time.time() - started, "warm": float(np.median([seconds(partial(fit, k)) for k in range(1, 8)]))}


def large_fit(n: str, started: float) -> dict[str, float]:
    """A fit of 200 actors compiles the same kernels, so that the large one is run only once."""

    def fit(size: int) -> float:
        simulated = pseudolik.simulate_block_exchangeable(size, zeros=0.95)
        began = time.perf_counter()
        assert pseudolik.tobit(simulated.formula, simulated.network, blocks=2).converged
        return time.perf_counter() - began

    fit(200)
    compiled, warm = time.time() - started, fit(int(n))
    return {"cold": compiled + warm, "warm": warm}


def passes(folder: str, _: float) -> dict[str, float]:
    """One sum over all pairs, with two blocks: by the expansion with a gradient, and directly without."""
    import jax
    from pseudolik.pooled.censored import CENSORED, censor

    from data_prep.design.design import build_design
    from pseudolik.compute.devices import placed
    from pseudolik.compute.tiles import Tiles
    from pseudolik.likelihood.pair import pair_loglik
    from pseudolik.pairwise.engines.expansion import ExpansionEngine
    from pseudolik.pairwise.objective import Objective
    from pseudolik.pairwise.sublikelihoods import census_of_all, moment_start, residual_sums
    from pseudolik.pooled.newton import fit_pooled
    from pseudolik.pooled.scale_blocks import scale_blocks

    data = censor(build_design(*airports(folder)), 0.0)
    n, p = data.design.n, data.design.p
    with placed(None) as placement:
        tiles = Tiles(data, np.zeros(n, int), placement)
        pooled = fit_pooled(tiles)
        labels = scale_blocks(data, tiles, pooled, 2, None, 0).labels
        sums = residual_sums(data, pooled, labels)
        subs = tuple(one.sub for one in census_of_all(data, labels, sums))
        engine, start = ExpansionEngine(Tiles(data, labels, placement)), moment_start(sums, pooled)

        def expansion(objectives: list[Objective]) -> None:
            for objective in objectives:
                theta = start.theta(objective)
                theta[-len(objective.subs) :] = 0.32  # the air traffic's, which is harder than the start's
                engine.evaluate(objective, theta)

        @jax.jit
        def star(t: Any, censored: Any, rho: Any) -> Any:
            """The pairs at one sender, in strips that stay within the cache."""

            def strip(row: Any) -> Any:
                return pair_loglik(row[0], t, row[1], censored, rho).sum()

            return jax.lax.map(strip, (t, censored), batch_size=16).sum()

        status, z = data.take(np.arange(32)[:, None], np.arange(n))
        rows = list(zip(np.tensordot(pooled.gamma, z, 1), status == CENSORED, strict=True))

        def direct() -> None:
            list(placement.map(lambda row: float(star(*row, 0.32)), rows))

        works = {
            "joint": partial(expansion, [Objective(subs, p)]),
            "split": partial(expansion, [Objective((sub,), p) for sub in subs]),
            "direct": direct,
        }
        # Taking turns gives all three the same share of the machine's noise. The first round compiles.
        times = pd.DataFrame([{name: seconds(work) for name, work in works.items()} for _ in range(8)])[1:].median()
    pairs = sum(sub.pairs for sub in subs)
    return {**times.to_dict(), "direct": times["direct"] * pairs / (len(rows) * n * n), "pairs": pairs}


def survreg(folder: str, _: float) -> dict[str, float]:
    """The call alone, with its design matrix ready."""
    from data_prep.design.design import build_design

    design = build_design(*airports(folder))
    z = design.take(*np.nonzero(design.observed))
    columns = {f"x{k}": z[k] for k, name in enumerate(design.names) if name != "Intercept"}
    with tempfile.TemporaryDirectory() as scratch:
        pd.DataFrame({"y": z[-2], **columns}).to_csv(path := Path(scratch, "relations.csv"), index=False)
        return {"warm": float(subprocess.check_output(["Rscript", "-e", _SURVREG, path]))}


def least_squares(n: str, _: float) -> dict[str, float]:
    simulated = pseudolik.simulate_latent_space(int(n))
    frame = simulated.network.to_frame()
    x, y = np.column_stack([np.ones(len(frame)), frame["x1"], frame["x2"]]), frame["y"].to_numpy()
    works = {
        "ols": partial(pseudolik.ols, simulated.formula, simulated.network, blocks=simulated.blocks),
        "lstsq": partial(np.linalg.lstsq, x, y),
    }
    return pd.DataFrame([{name: seconds(work) for name, work in works.items()} for _ in range(7)]).median().to_dict()


def block_estimation(*_: object) -> dict[str, float]:
    def one(n: int) -> float:
        simulated = pseudolik.simulate_latent_space(n)
        residuals = pseudolik.ols(simulated.formula, simulated.network).residuals(matrix=True).to_numpy()
        return seconds(partial(pseudolik.estimate_blocks, residuals), 3)

    return {str(n): one(n) for n in BLOCK_SIZES}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pseudolik.PseudolikWarning)
    found = globals()[sys.argv[1]](sys.argv[2], float(sys.argv[3]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({**found, "peak_gib": peak / 2**30}))
