"""What importing and fitting leave alone."""

from tests.support import python


def test_only_a_pairwise_fit_imports_jax():
    code = """
import sys, pseudolik, pseudolik.cli
print("pandas" in sys.modules)
import data_prep, moment_estimator
simulated = pseudolik.simulate_latent_space(12)
pseudolik.ols(simulated.formula, simulated.network, blocks=2).summary()
pseudolik.ppml("abs(y) ~ x1 | sender", simulated.network).predict()
print("jax" in sys.modules)
"""
    assert python("-c", code).stdout.split() == ["False", "False"]


def test_no_global_setting_changes_and_no_warning_escapes():
    code = """
import os, jax, jax.numpy as jnp, threadpoolctl, scipy.linalg
jnp.ones(1)
def state():
    return dict(jax.config.values), dict(os.environ), threadpoolctl.threadpool_info()
before = state()
import pseudolik, warnings
warnings.simplefilter("ignore", pseudolik.PseudolikWarning)
simulated = pseudolik.simulate_block_exchangeable(30, zeros=0.5)
pseudolik.tobit(simulated.formula, simulated.network)
pseudolik.log_bivariate_normal_cdf(0, 0, 0.5)
after = state()
print(all(after[0][name] == value for name, value in before[0].items()), before[1:] == after[1:], jnp.ones(1).dtype)
"""
    done = python("-W", "error::DeprecationWarning", "-c", code)
    assert (done.stdout.split(), done.stderr) == (["True", "True", "float32"], "")
