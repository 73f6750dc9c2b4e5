"""Regression on networks whose relations are mostly zero, with standard errors that count their dependence.

Names load on first use, so importing the package is quick and `ols` never imports JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "BlockEstimate": "moment_estimator.spectral",
    "ConvergenceError": "data_prep.errors",
    "InputError": "data_prep.errors",
    "Network": "data_prep.network",
    "PseudolikWarning": "data_prep.errors",
    "Results": "pseudolik.results",
    "Simulated": "data_prep.simulate",
    "compare": "pseudolik.summary",
    "coverage_study": "pseudolik.study",
    "estimate_blocks": "moment_estimator.blocks",
    "load": "pseudolik.results",
    "load_air_traffic": "data_prep.air_traffic",
    "log_bivariate_normal_cdf": "pseudolik.normal",
    "ols": "pseudolik.linear_model",
    "simulate_block_exchangeable": "moment_estimator.gaussian",
    "simulate_latent_space": "data_prep.simulate",
    "summarise_draws": "pseudolik.study",
    "tobit": "pseudolik.censored_model",
}
_MODULES = {"errors": "data_prep.errors", "plots": "pseudolik.plots"}

__all__ = [
    "BlockEstimate",
    "ConvergenceError",
    "InputError",
    "Network",
    "PseudolikWarning",
    "Results",
    "Simulated",
    "compare",
    "coverage_study",
    "errors",
    "estimate_blocks",
    "load",
    "load_air_traffic",
    "log_bivariate_normal_cdf",
    "ols",
    "plots",
    "simulate_block_exchangeable",
    "simulate_latent_space",
    "summarise_draws",
    "tobit",
]

if TYPE_CHECKING:
    from data_prep import errors
    from data_prep.air_traffic import load_air_traffic
    from data_prep.errors import ConvergenceError, InputError, PseudolikWarning
    from data_prep.network import Network
    from data_prep.simulate import Simulated, simulate_latent_space
    from moment_estimator.blocks import estimate_blocks
    from moment_estimator.gaussian import simulate_block_exchangeable
    from moment_estimator.spectral import BlockEstimate
    from pseudolik import plots
    from pseudolik.censored_model import tobit
    from pseudolik.linear_model import ols
    from pseudolik.normal import log_bivariate_normal_cdf
    from pseudolik.results import Results, load
    from pseudolik.study import coverage_study, summarise_draws
    from pseudolik.summary import compare


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(_MODULES[name])
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pseudolik' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
