"""A coverage study: simulate, fit, and count how often the intervals hold the truth."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from functools import partial
from itertools import islice
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

import pseudolik
from data_prep.errors import InputError, PseudolikWarning, check_choice, check_whole, some
from data_prep.simulate import Simulated
from moment_estimator.gaussian import simulate_block_exchangeable
from pseudolik.compute.progress import progress_bar
from pseudolik.study.checkpoint import Checkpoint

Estimator = Mapping[str, Any] | Callable[[Simulated], Any]

_IN_FLIGHT = 256
_DRAW_COLUMNS = ("estimator", "draw", "term", "truth", "estimate", "std_err", "low", "high", "error")


def _describe(value: Any) -> Any:
    """For JSON: a stable stand-in for a function, a table or an array."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if callable(value):
        return f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', type(value).__qualname__)}"
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_json(double_precision=15)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(f"A study cannot hold a {type(value).__name__} among its settings. Use numbers, text and lists.")


def _fingerprint(value: Any) -> str:
    def plain(item: Any) -> Any:
        return {str(key): plain(part) for key, part in item.items()} if isinstance(item, Mapping) else item

    return hashlib.sha256(json.dumps(plain(value), sort_keys=True, default=_describe).encode()).hexdigest()[:16]


def _fit(estimator: Estimator, simulated: Simulated) -> Any:
    if callable(estimator):
        return estimator(simulated)
    options = dict(estimator)
    if isinstance(options.get("blocks"), str) and options["blocks"] == "true":
        options["blocks"] = simulated.blocks
    return getattr(pseudolik, options.pop("model", "tobit"))(
        simulated.formula, simulated.network, progress=False, **options
    )


@dataclass(frozen=True)
class _Job:
    """What a worker needs for any draw."""

    simulator: Callable[..., Simulated]
    estimators: Mapping[str, Estimator]
    alpha: float
    seed: int

    def __call__(self, setting: Mapping[str, Any], draw: int) -> list[list[Any]]:
        """Rows of `_DRAW_COLUMNS`. The seed depends on the setting and the draw, and on nothing else."""
        seed = int(_fingerprint([self.seed, setting, draw]), 16) >> 1
        simulated = self.simulator(**setting, seed=seed)
        rows = []
        for name, estimator in self.estimators.items():
            found, error = np.full((len(simulated.params), 4), np.nan), ""
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", PseudolikWarning)
                    fit = _fit(estimator, simulated)
                table = pd.concat([fit.params, fit.bse, fit.conf_int(self.alpha)], axis=1)
                values = table.loc[simulated.params.index].to_numpy(float)
                if not getattr(fit, "converged", True) or not np.isfinite(values).all():
                    error = "not converged"
                else:
                    found = values
            except Exception as failure:  # Whatever went wrong is counted, with its message.
                error = f"{type(failure).__name__}: {failure}"
            for (term, truth), numbers in zip(simulated.params.items(), found.tolist(), strict=True):
                rows.append([name, draw, term, truth, *numbers, error])
        return rows


def _results(
    job: _Job, tasks: list[tuple[str, Mapping[str, Any], int]], executor: Any
) -> Iterator[tuple[str, int, Any]]:
    if executor is None:
        yield from ((key, draw, job(setting, draw)) for key, setting, draw in tasks)
        return
    waiting, running = iter(tasks), dict[Future[Any], tuple[str, int]]()
    try:
        while True:
            for key, setting, draw in islice(waiting, _IN_FLIGHT - len(running)):
                running[executor.submit(job, setting, draw)] = key, draw
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield *running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def summarise_draws(draws: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """A row for each estimator and term within the groups `by`, with Monte Carlo errors (`_mc`).

    Figures are over the fits that succeeded. `failed` counts the rest, and `first_error` gives a cause.
    """

    def summarise(group: pd.DataFrame) -> pd.Series:
        good = group[group["error"] == ""]
        error, width, n = good["estimate"] - good["truth"], good["high"] - good["low"], len(good) or np.nan
        coverage = good["truth"].between(good["low"], good["high"]).mean()
        return pd.Series(
            {
                "draws": len(group),
                "failed": len(group) - len(good),
                "coverage": coverage,
                "coverage_mc": np.sqrt(coverage * (1 - coverage) / n),
                "bias": error.mean(),
                "bias_mc": error.std() / np.sqrt(n),
                "spread": error.std(),
                "spread_mc": error.std() / np.sqrt(2 * max(n - 1, 1)),
                "std_err": good["std_err"].mean(),
                "width": width.mean(),
                "width_mc": width.std() / np.sqrt(n),
                "first_error": next((message for message in group["error"] if message), ""),
            }
        )

    groups = draws.groupby([*by, "estimator", "term"], sort=False, dropna=False)
    return groups[list(_DRAW_COLUMNS[3:])].apply(summarise).reset_index()


def coverage_study(
    settings: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    estimators: Mapping[str, Estimator],
    *,
    draws: int = 200,
    simulator: Callable[..., Simulated] = simulate_block_exchangeable,
    alpha: float = 0.05,
    seed: int = 0,
    checkpoint: str | PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
    raw: bool = False,
) -> pd.DataFrame:
    """Measure bias, spread, coverage and width, with a row for each setting, estimator and term.

    Args:
        settings: keyword arguments for `simulator`, such as {"n": 80, "zeros": 0.75}; or a list of them.
        estimators: by name, the options of a fit, such as {"model": "tobit", "blocks": "true"}, where "true" stands
            for the simulated blocks; or a function from a `Simulated` to a result.
        simulator: takes a setting and `seed=`, and returns a `Simulated`. Pass your own to study your design.
        checkpoint: a file that takes each draw as it ends. Running again resumes, and can add draws or settings.
        executor: any `concurrent.futures` executor, or a Dask client. The numbers do not depend on it.
        raw: return a row for each draw, not the summary.
    """
    check_whole("draws", draws, 1)
    check_whole("seed", seed, 0)
    settings = [settings] if isinstance(settings, Mapping) else list(settings)
    keyed = {_fingerprint(setting): setting for setting in settings}
    names = list(dict.fromkeys(name for setting in settings for name in setting))
    if not estimators or not settings or len(keyed) < len(settings) or not 0 < alpha < 1:
        raise InputError("A study needs an estimator, at least one setting, no setting twice, and 0 < alpha < 1.")
    if reserved := {"seed", *_DRAW_COLUMNS} & set(names):
        raise InputError(f"A setting cannot be called {some(sorted(reserved))}: the study uses that name. Rename it.")
    for estimator in estimators.values():
        if not callable(estimator):
            check_choice("model", estimator.get("model", "tobit"), ("tobit", "ols"))
    job = _Job(simulator, dict(estimators), alpha, seed)
    executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor

    with Checkpoint(checkpoint, _fingerprint(vars(job)) if checkpoint else "") as done:
        tasks = [(key, setting, d) for d in range(draws) for key, setting in keyed.items() if (key, d) not in done.rows]
        with progress_bar(progress, "Coverage study", len(tasks), " draws") as bar:
            for key, draw, rows in _results(job, tasks, executor):
                done.add(key, draw, rows)
                bar.update()

    tables = []
    for key, setting in keyed.items():
        table = pd.DataFrame([row for draw in range(draws) for row in done.rows[key, draw]], columns=_DRAW_COLUMNS)
        shown = {name: v if np.isscalar(v := setting.get(name, np.nan)) else _label(v) for name in names}
        tables.append(table.assign(**shown)[[*names, *_DRAW_COLUMNS]])
    table = pd.concat(tables, ignore_index=True)
    return table if raw else summarise_draws(table, names)


def _label(value: Any) -> str | None:
    """A setting's value as one cell."""
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    return None if value is None else _fingerprint(value)
