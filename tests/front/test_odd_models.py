"""Any valid PyMC model is sampled rightly, or left to PyMC."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytest
from scipy import sparse

import latentzoo as lz
from harness.agreement import assert_moments
from harness.graph import assert_claims_hold
from latentzoo.samplers.open import derived
from latentzoo.samplers.open.derived import Derived
from linear_cases import quick_fit
from odd_models import ODD, X, Y

pytestmark = [
    pytest.mark.interpreted,
    pytest.mark.filterwarnings("ignore:Only . of", "ignore:No variable of", "ignore:Data in y"),
]
unconverged = pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")
RANDOM = ("minibatches", "minibatches_of_a_predictor", "simulated_likelihood")


@pytest.mark.parametrize("name", ODD)
def test_each_variable_has_a_right_update_or_a_reason(name):
    """With no check at set-up to fall back on."""
    read = Derived(ODD[name](), check=False)
    assert all(read.plan.left.values())
    assert bool(assert_claims_hold(read, points=1)) == bool(read.plan.claimed)
    assert not (name in RANDOM and read.plan.claimed)


@unconverged
@pytest.mark.parametrize(
    "name",
    [
        *("dims_prior_of_a_plain_outcome", "sparse_container", "sparse_counts", "own_transform"),
        *("empty_variable", "a_branch"),
    ],
)
def test_a_result_comes_back_whole(name, tmp_path):
    model = ODD[name]()
    containers, initial = list(model.data_vars), dict(model.rvs_to_initial_values)
    idata = quick_fit(model, draws=10, tune=10, chains=1, log_likelihood=True)
    assert set(idata.posterior) >= {rv.name for rv in model.free_RVs}
    assert np.isfinite(idata.log_likelihood["y"]).all()
    idata.to_netcdf(tmp_path / "result.nc")
    assert (model.data_vars, model.rvs_to_initial_values) == (containers, initial)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain_prior_of_a_dims_outcome", "sparse_on_the_right"])
def test_the_posterior_is_the_exact_one(name):
    precision = 4.0 if "dims" in name else 1.0
    cov = np.linalg.inv(precision * X.T @ X + np.eye(2))
    draws = quick_fit(ODD[name](), tune=200, chains=2, cores=1).posterior["coef"]
    assert_moments(draws, precision * cov @ X.T @ Y, np.sqrt(np.diag(cov)))


@unconverged
def test_a_model_of_dims_alone_goes_to_nuts_with_a_checkpoint_too(tmp_path):
    model = ODD["dims_regression"]()
    assert lz.describe_updates(model)["kind"].str.contains("pymc.dims").all()
    assert [type(step) for step in lz.gibbs_steps(model)] == [pm.NUTS]
    idata = quick_fit(model, draws=10, tune=10, chains=1, checkpoint=tmp_path / "run.npz")
    assert idata.posterior["mean"].dims == ("chain", "draw", "row")


@unconverged
def test_a_graph_that_cannot_be_read_is_left_to_pymc(monkeypatch, tmp_path):
    def fail(model):
        raise KeyError("an operation of another library")

    monkeypatch.setattr(derived, "Structure", fail)
    model, cause = ODD["mixture"](), "could not be read .KeyError.*another library"
    with model:
        pm.Bernoulli("coin", 0.5)
    assert lz.describe_updates(model)["kind"].str.contains(cause).all()
    with pytest.warns(lz.UpdateWarning, match=cause):
        assert len(lz.gibbs_steps(model)) == 2
    with pytest.warns(lz.UpdateWarning, match=cause):
        assert "means" in quick_fit(model, draws=10, tune=10, chains=1).posterior
    with pytest.raises(ValueError, match=f"{cause}.*Leave them out"):
        quick_fit(model, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match=f"{cause}.*find_MAP"):
        quick_fit(model, "icm")


def _sparse(values):
    container = pytensor.sparse.shared(sparse.csc_matrix(values))
    return container, lambda coef: pytensor.sparse.structured_dot(container, coef)


def _number(values):
    container = pytensor.shared(1.0)
    return container, lambda coef: container * (values @ coef)


@pytest.mark.parametrize(
    ("make", "new", "design"),
    [
        (_sparse, sparse.csc_matrix(X * (X > 0)), X * (X > 0)),
        (_sparse, sparse.csc_matrix(-X), -X),
        (_number, -2.0, -2 * X),
    ],
    ids=["another pattern", "other values", "a number"],
)
def test_steps_follow_any_kind_of_container(make, new, design):
    container, times = make(X)
    with pm.Model() as model:
        pm.Normal("y", times(pm.Flat("coef", shape=(2, 1)))[:, 0], 1e-6, observed=Y)
    (step,) = lz.gibbs_steps(model)
    container.set_value(new)
    step.setup_chain(np.random.default_rng(0), 0, 1)
    coef = step.step(model.initial_point())[0]["coef"]
    np.testing.assert_allclose(coef[:, 0], np.linalg.lstsq(design, Y)[0], atol=1e-4)
