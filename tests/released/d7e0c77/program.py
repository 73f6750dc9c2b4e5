"""A user's program, written against commit d7e0c77. It is frozen: `results.json` is what it gave there.

It asks for the plain formulas, or for estimates alone, wherever a later release may correct the default intervals.
"""

import numpy as np
import pandas as pd

import data_prep
import moment_estimator
import pseudolik
from tests.cli_support import cli
from tests.support import FORMULA, REFERENCE, reference_frame, reference_network

FITS = {
    "split": ("tobit", {"blocks": "block"}),
    "joint": ("tobit", {"method": "joint", "correlation_bound": 0.95, "min_variance": 0.02}),
    "pooled": ("tobit", {"method": "pooled", "left": 0.0, "device": "cpu", "progress": False}),
    "ordinary": ("tobit", {"method": "pooled", "cov_type": "independent"}),
    "direct": ("tobit", {"engine": "direct"}),
    "paper": ("tobit", {"pairs": "disjoint", "cov_type": "independent", "seed": 3}),
    "scale": ("tobit", {"blocks": 2, "block_method": "scale", "neighbours": 6}),
    "block": ("ols", {"blocks": 2, "block_method": "ks"}),
    "exchangeable": ("ols", {"cov_type": "exchangeable"}),
    "dyadic": ("ols", {"cov_type": "dyadic"}),
    "independent": ("ols", {"cov_type": "independent"}),
}
STUDIES = {
    "gaussian": {},
    "latent": {"simulator": pseudolik.simulate_latent_space},
}


def fit(name, **more):
    model, options = FITS[name]
    network = reference_network("censored" if model == "tobit" else "linear_missing")
    return getattr(pseudolik, model)(FORMULA, network, **options, **more)


def study(name, checkpoint, draws=3):
    estimators = {"default": {"model": "ols"}, "blocks": {"model": "ols", "blocks": "true"}}
    options = {"draws": draws, "alpha": 0.1, "seed": 4, "checkpoint": checkpoint, "raw": True, **STUDIES[name]}
    return pseudolik.coverage_study({"n": 12}, estimators, **options)


def read(result):
    """What a user reads off a fit, new or loaded."""
    new = pd.DataFrame({"sender": [0, 3], "receiver": [1, 2], "x1": [0.5, 1.0], "x2": [-1.0, 2.0]})
    names = "params bse tvalues pvalues nobs cov_type use_t llf sigma blocks converged"
    found = {name: getattr(result, name) for name in names.split()}
    found |= {
        "conf_int": result.conf_int(alpha=0.1),
        "cov_params": result.cov_params(),
        "tidy": result.tidy(),
        "error_cov": result.error_cov,
        "t_test": result.t_test("x1 - x2 = 0.1", alpha=0.1),
        "wald": vars(result.wald_test("x1 = 1, x2 = 1")),
        "predict": result.predict(data=new, kind="expected"),
        "fitted": result.fittedvalues.head(),
        "resid": result.resid.head(),
        "residuals": result.residuals(kind="latent", matrix=True).iloc[:3, :3],
        "effects": result.marginal_effects(variables=["x1", "x2"], kind="expected", alpha=0.05),
        "simulate": result.simulate(draws=2, seed=1).head(),
        "names": vars(result.escaped("html").model),
        "summary": "x1" in result.summary(alpha=0.1, labels={"x2": "Two"}).as_latex(),
    }
    if result.sublikelihoods is not None:
        found["sublikelihoods"] = result.sublikelihoods
    if result.cov_type != "independent":
        found |= {"influence": result.influence.head(), "effective_actors": result.effective_actors}
    return found


def fits(folder):
    made = {name: fit(name, small_sample=False) for name in FITS}
    split = made["split"]
    return {
        **{name: read(result) for name, result in made.items()},
        "default estimates": fit("split").params,
        "corrected block errors": fit("block", cov_type="block").tidy(),
        "with_cov_type": made["block"].with_cov_type("dyadic", small_sample=False).bse,
        "disagreement": split.disagreement(),
        "zero_shares": split.zero_shares(),
        "test_blocks": vars(split.test_blocks(parameters="variances")),
        "compare": "Relations" in pseudolik.compare(made, show="interval", alpha=0.1, labels={}).as_markdown(),
    }


def pieces(folder):
    simulated = pseudolik.simulate_latent_space(16, ratio=0.3, scale=1.2, seed=2, missing=0.1)
    gaussian = pseudolik.simulate_block_exchangeable(8, zeros=0.5, directed=False, covariates=["dyadic"], seed=1)
    network, labels = simulated.network, simulated.blocks.to_numpy()
    design = data_prep.build_design(formula=simulated.formula, network=network)
    squares = moment_estimator.LeastSquares.fit(design)
    residuals, sums = squares.residuals(), squares.sums(labels)
    rectangle = np.arange(25.0).reshape(5, 5)
    matrices = pseudolik.Network.from_matrices({"y": rectangle}, actors=pd.DataFrame({"g": list("aabbc")}))
    edges = reference_frame("linear_missing")
    filled = pseudolik.Network.from_edges(edges, "sender", "receiver", absent="zero", aggregate="sum", directed=True)
    return {
        "simulated": [simulated.params, network.to_frame().head(), gaussian.network.to_frame(every_pair=True).head()],
        "network": [network.n_actors, network.listed[:2], network.column("y").grid(16)[0, 1:], network.ends],
        "kept": list(network.keeping(["y"]).columns),
        "matrices": matrices.to_frame().head(),
        "filled": [filled.absent, filled.directed, len(filled.to_frame(every_pair=True))],
        "design": [design.n, design.p, design.terms, design.names, design.gram, design.constant, design.to_params],
        "stack": [design.take(np.array([0, 1]), np.array([2, 3])), design.response.shape, design.observed.shape],
        "strips": [stack.shape for _, stack in design.strips()],
        "least squares": [squares.beta, squares.bread, squares.influence.moves[:2], residuals[0]],
        "covariances": [
            squares.block_covariance(sums, labels, False).matrix,
            squares.independent_covariance(sums, True).matrix,
        ],
        "moments": list(moment_estimator.estimate_moments(residuals, labels, directed=True).values()),
        "classes": [list(moment_estimator.CONFIGURATIONS), moment_estimator.pair_classes(2, True)],
        "blocks": pseudolik.estimate_blocks(residuals, n_blocks=2, neighbours=4, exact=False, seed=0).labels,
        "cdf": pseudolik.log_bivariate_normal_cdf(h=[-3, 0.5], k=1.0, rho=-0.4),
        "study": pseudolik.summarise_draws(study("latent", None), by=["n"])[["estimator", "term", "bias", "spread"]],
        "error": issubclass(pseudolik.errors.TooLargeError, (pseudolik.InputError, ValueError)),
    }


def command_line(folder):
    data = [REFERENCE / "censored.csv", "--sender", "sender", "--receiver", "receiver", "--formula", FORMULA]
    plain = ["--blocks", "block", "--no-small-sample", "--alpha", 0.1, "--seed", 0, "--no-progress", "--json"]
    return {
        "tobit": cli("fit", *data, *plain, "--left", 0, "--device", "cpu", "--save", folder / "a.fit").json,
        "ols": cli("fit", *data, *plain, "--model", "ols", "--cov-type", "block", "--absent", "missing").json,
        "blocks": cli("blocks", *data, "--model", "ols", "--blocks", 2, "--json").json,
        "simulate": cli("simulate", "--size", 5, "--zeros", 0.5, "--seed", 2).out.splitlines()[0],
        "from a fit": cli("simulate", "--fit", folder / "a.fit").out.splitlines()[0],
        "bad input": cli("fit", *data, "--blocks", "nothing").code,
    }


PARTS = (fits, pieces, command_line)
