"""Coverage on simulated panels, two-mode networks and groups; and the bias that many fixed effects give.

Usage: python -m benchmarks.shape_coverage

It takes about ten minutes on two cores, and a stopped run resumes.
"""

import pandas as pd

import pseudolik
from benchmarks.shapes import simulate_shape
from benchmarks.workers import checkpoint, save, worker_pool
from data_prep.errors import silenced

SHAPES = {"panel": {"n": 40, "periods": 5}, "two modes": {"n": 40, "receivers": 200}, "groups": {"n": 15, "groups": 20}}
MANY_EFFECTS = {
    "two-way": {"n": 60, "effects": "two-way"},
    "three-way, 4 periods": {"n": 30, "periods": 4, "effects": "three-way"},
    "three-way, 12 periods": {"n": 30, "periods": 12, "effects": "three-way"},
}
DRAWS = 300


def study(name: str, setting: dict[str, object], estimator: str, options: dict[str, object]) -> pd.DataFrame:
    path = checkpoint(f"shapes {name} {estimator}".replace(",", "").replace(" ", "-"))
    setting = setting | {"model": options["model"]}
    table = pseudolik.coverage_study(
        setting, {estimator: options}, draws=DRAWS, simulator=simulate_shape, checkpoint=path, progress=False
    )
    return table.drop(columns=[*setting, "first_error"]).assign(shape=name)


def sigma_bias(name: str) -> dict[str, object]:
    """The Tobit's σ over the truth."""
    truth, found = 1.0 if name == "two-way" else 0.8, []
    with silenced():
        for seed in range(50):
            drawn = simulate_shape(**MANY_EFFECTS[name], seed=seed)
            found.append(
                {
                    str(own): pseudolik.tobit(drawn.formula, drawn.network, small_sample=own).sigma / truth
                    for own in (False, True)
                }
            )
    return {"shape": name, **pd.DataFrame(found).mean().rename({"False": "plain", "True": "corrected"})}


if __name__ == "__main__":
    cells = [(name, setting, model, {"model": model}) for name, setting in SHAPES.items() for model in ("ols", "tobit")]
    for name, setting in MANY_EFFECTS.items():
        cells += [(name, setting, model, {"model": model}) for model in ("tobit", "probit", "ppml")]
        cells += [(name, setting, "probit, plain", {"model": "probit", "small_sample": False})]
    with worker_pool() as pool:
        results = pd.concat(pool.map(study, *zip(*cells, strict=True)))
        sigmas = pd.DataFrame(pool.map(sigma_bias, MANY_EFFECTS))
    save(results, "shape-coverage")
    save(sigmas, "sigma-bias")
    shown = results.set_index(["shape", "estimator", "term"])[["failed", "coverage", "bias", "spread", "std_err"]]
    print(shown.round(3).to_string(), sigmas.round(3).to_string(index=False), sep="\n\n")
