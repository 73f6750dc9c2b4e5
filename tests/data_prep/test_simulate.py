import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from data_prep import build_design
from data_prep.simulate import simulate_latent_space
from moment_estimator import estimate_moments
from moment_estimator.gaussian import latent_space_omega, simulate_block_exchangeable

GENERATORS = [simulate_latent_space, simulate_block_exchangeable]


def grid(simulated, name):
    return simulated.network.columns[name].values


@pytest.mark.parametrize(
    ("generator", "options"),
    [
        (simulate_latent_space, {}),
        (simulate_block_exchangeable, {}),
        (simulate_block_exchangeable, {"directed": False}),
        (simulate_block_exchangeable, {"tail_df": 8}),
    ],
)
def test_errors_have_the_stated_covariances(generator, options):
    directed, draws = options.get("directed", True), []
    for seed in range(300):
        simulated = generator(24, covariates=(), seed=seed, **options)
        moments = estimate_moments(grid(simulated, "y") - 1, simulated.blocks.to_numpy(), directed)
        draws.append([moment.estimate for moment in moments.values()])
    omega = latent_space_omega(0.5, 1.0, directed)
    errors = np.mean(draws, axis=0) - [omega[pair[:2]] for pair in moments]
    assert (np.abs(errors) < 4 * np.std(draws, axis=0) / np.sqrt(len(draws))).all()


@pytest.mark.parametrize("generator", GENERATORS)
def test_seeds(generator):
    first, again, other = (generator(10, seed=seed, design_seed=5) for seed in (1, 1, 2))
    assert_array_equal(grid(first, "y"), grid(again, "y"))
    assert_array_equal(grid(first, "x1"), grid(other, "x1"))
    assert not np.allclose(grid(first, "y"), grid(other, "y"))


@pytest.mark.parametrize("generator", GENERATORS)
@pytest.mark.parametrize("zeros", [0.5, 0.95])
def test_shares_of_zeros_and_of_missing_relations(generator, zeros):
    simulated = generator(600, zeros=zeros, missing=0.2)
    design = build_design(simulated.formula, simulated.network)
    assert_allclose((design.response[design.observed] == 0).mean(), zeros, atol=0.04)
    assert_allclose(design.observed.mean(), 0.8, atol=0.01)


@pytest.mark.parametrize("covariate", ["same_group", "difference", "dyadic"])
def test_settings_place_the_covariates_spread(covariate):
    def spread_ratio(setting):
        simulated = simulate_latent_space(600, covariates=covariate, setting=setting)
        noisy = simulated.blocks.to_numpy() == 0
        return grid(simulated, "x1")[np.ix_(noisy, noisy)].var() / grid(simulated, "x1")[np.ix_(~noisy, ~noisy)].var()

    assert spread_ratio("aligned") > 1.3 > spread_ratio("independent") > 1 / 1.3 > spread_ratio("opposed")


def test_a_fits_error_cov_can_be_simulated():
    omega = latent_space_omega(0.5, 1.0, True)
    table = pd.DataFrame(
        [(*key, value) for key, value in omega.items()], columns=["configuration", "blocks", "estimate"]
    )
    assert_allclose(
        grid(simulate_block_exchangeable(9, error_cov=table), "y"), grid(simulate_block_exchangeable(9), "y")
    )
