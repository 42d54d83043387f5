"""Valid PyMC models that are written in unusual ways. Each function fills the model in context."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
from pytensor.graph.op import Op
from scipy import sparse

RNG = np.random.default_rng(0)
N = 8
X = RNG.normal(size=(N, 2))
Y = X @ [1.0, -0.5] + 0.5 * RNG.normal(size=N)
GROUP = np.arange(N) % 3
ODD = {}


def odd(add):
    def build():
        with pm.Model(coords={"row": range(N), "term": ["u", "v"], "group": range(3)}) as model:
            add()
        return model

    ODD[add.__name__] = build
    return build


def _line():
    return X @ pm.Normal("coef", shape=2)


@odd
def dims_regression():
    x, y = pmd.Data("x", X, dims=("row", "term")), pmd.Data("seen", Y, dims=("row",))
    mean = pmd.Deterministic("mean", x.dot(pmd.Normal("coef", dims=("term",))))
    pmd.Normal("y", mean, pmd.HalfNormal("sd", 1), observed=y, dims=("row",))


@odd
def dims_hierarchy():
    effect = pmd.ZeroSumNormal("effect", pmd.HalfNormal("spread", 1), core_dims="group")
    at = pmd.Data("at", GROUP, dims=("row",))
    y = pmd.as_xtensor(Y, dims=("row",))
    pmd.Normal("y", pmd.Normal("level") + effect.isel(group=at), 1.0, observed=y)


@odd
def dims_prior_of_a_plain_outcome():
    coef = pmd.Normal("coef", dims=("term",))
    pm.Normal("y", pm.Normal("level") + X @ coef.values, pm.HalfNormal("sd"), observed=Y)


@odd
def plain_prior_of_a_dims_outcome():
    coef = pmd.as_xtensor(pm.Normal("coef", shape=2), dims=("term",))
    x, y = pmd.Data("x", X, dims=("row", "term")), pmd.Data("seen", Y, dims=("row",))
    pmd.Normal("y", x.dot(coef), 0.5, observed=y)
    pm.Normal("z", pm.Normal("level"), observed=Y)


@odd
def dims_data_and_potential():
    x = pmd.Data("x", X, dims=("row", "term"))
    coef = pm.Normal("coef", shape=2)
    pm.Normal("y", pm.Normal("level") + x.values @ coef, observed=Y)
    pmd.Potential("pull", -(pmd.as_xtensor(coef, dims=("term",)) ** 2))


@odd
def sparse_container():
    design = pm.Data("design", sparse.csr_matrix(X))
    mean = pytensor.sparse.structured_dot(design, pm.Normal("coef", shape=(2, 1)))
    pm.Normal("y", mean[:, 0], pm.HalfNormal("sd"), observed=Y)


@odd
def sparse_on_the_right():
    design = pm.Data("design", sparse.csc_matrix(X.T))
    pm.Normal("y", pytensor.sparse.dot(pm.Normal("coef", shape=2), design), observed=Y)


@odd
def sparse_counts():
    mean = pytensor.sparse.structured_dot(
        pm.Data("design", sparse.csr_matrix(X)), pm.Normal("coef", shape=(2, 1))
    )
    pm.Poisson("y", pt.exp(mean[:, 0]), observed=GROUP)


@odd
def sparse_scaled_by_a_variable():
    design = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(X)) * pm.HalfNormal("gain")
    mean = pytensor.sparse.structured_dot(design, pm.Normal("coef", shape=(2, 1)))
    pm.Normal("y", mean[:, 0], observed=Y)


@odd
def sparse_neighbours():
    ring = sparse.csr_matrix(np.roll(np.eye(N), 1, 0) + np.roll(np.eye(N), -1, 0))
    field = pm.CAR("field", np.zeros(N), ring, alpha=0.5, tau=1.0)
    pm.Normal("y", pm.Normal("level") + field, observed=Y)


@odd
def scanned():
    shocks, decay = pm.Normal("shock", shape=N), pm.Beta("decay", 2, 2)
    path = pytensor.scan(
        lambda shock, last, decay: decay * last + shock,
        shocks,
        pt.zeros(()),
        decay,
        return_updates=False,
    )
    pm.Normal("y", pm.Normal("level") + path, observed=Y)


@odd
def custom_density():
    pm.CustomDist("y", _line(), logp=lambda y, mean: -abs(y - mean), observed=Y)


@odd
def custom_generator():
    def shifted(mean, size):
        return pt.exp(pm.Normal.dist(mean, size=size))

    level = pm.CustomDist("level", 0.0, dist=shifted)
    pm.Normal("y", level + _line(), observed=Y)


class _Softened(Op):
    """A black box with no gradient."""

    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(np.tanh(inputs[0]))


@odd
def black_box():
    pm.Normal("y", _Softened()(pm.Normal("inside")) + _line(), observed=Y)


@odd
def mixture():
    weights = pm.Dirichlet("weights", [4.0, 4.0])
    pm.NormalMixture("y", weights, pm.Normal("means", [-1.0, 1.0], 0.3), 1.0, observed=Y)


@odd
def indexed_by_a_choice():
    means = pm.Normal("means", [-1.0, 1.0], 0.5)
    pm.Normal("y", means[pm.Categorical("choice", [0.5, 0.5], shape=N)], observed=Y)


@odd
def weighted_by_total_size():
    pm.Normal("y", _line(), observed=Y, total_size=4 * N)


@odd
def minibatches():
    x, y = pm.Minibatch(X, Y, batch_size=4)
    pm.Normal("y", x @ pm.Normal("coef", shape=2), observed=y, total_size=N)


@odd
def minibatches_of_a_predictor():
    pm.Normal("y", pm.Normal("level") + pm.Minibatch(X[:, 0], batch_size=1), observed=Y)


@odd
def simulated_likelihood():
    def simulate(rng, mean, size):
        return rng.normal(mean, size=size)

    pm.Simulator("y", simulate, pm.Normal("level"), observed=Y)


@odd
def nested_models():
    with pm.Model("inner"):
        mean = _line()
    pm.Normal("y", mean, pm.HalfNormal("sd"), observed=Y)


@odd
def no_transform():
    pm.Normal("y", _line(), pm.Gamma("sd", 8, 8, default_transform=None), observed=Y)


@odd
def own_transform():
    bounded = pm.distributions.transforms.Interval(0.5, 2.0)
    sd = pm.HalfNormal("sd", default_transform=bounded, initval=1.0)
    level = pm.Normal("level", transform=pm.distributions.transforms.log, initval=1.0)
    pm.Normal("y", level + _line(), sd, observed=Y)


@odd
def bounded_by_a_variable():
    top = pm.Gamma("top", 5, 5)
    pm.Normal("y", pm.Uniform("level", -1, top) + _line(), observed=Y)


@odd
def on_a_circle():
    pm.Normal("y", pt.cos(pm.VonMises("angle", 0.0, 2.0)) + _line(), observed=Y)


@odd
def single_precision_data():
    pm.Normal("y", X.astype("float32") @ pm.Normal("coef", shape=2), observed=Y.astype("float32"))


@odd
def whole_numbers_for_a_normal():
    pm.Normal("y", pm.Normal("level") + GROUP * pm.Normal("slope"), observed=np.arange(N) % 2)


@odd
def empty_data():
    pm.Normal("y", X[:0] @ pm.Normal("coef", shape=2), pm.HalfNormal("sd"), observed=Y[:0])


@odd
def empty_variable():
    mean = pm.Normal("level") + X[:, :0] @ pm.Normal("coef", shape=0)
    pm.Normal("y", mean, observed=Y)


@odd
def no_data():
    pm.Normal("effect", pm.Normal("level"), pm.LogNormal("spread", 0, 0.3), shape=2)


@odd
def imputed():
    pm.Normal("y", _line(), pm.HalfNormal("sd"), observed=np.where(GROUP == 2, np.nan, Y))


@odd
def imputed_vectors():
    pm.MvNormal("y", pm.Normal("level", shape=2), np.eye(2), observed=np.where(X > 1, np.nan, X))


@odd
def observed_expression():
    pm.Normal("y", _line(), observed=pt.log(pm.Data("raw", np.exp(Y))))


@odd
def starts_from_the_prior():
    pm.Normal("y", pm.Normal("level", initval="prior"), observed=Y)


@odd
def point_mass():
    pm.Normal("y", pm.DiracDelta("level", 1) + _line(), observed=Y)


@odd
def latent_process():
    cov = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 8, 8))
    pm.Normal("y", pm.gp.Latent(cov_func=cov).prior("f", X[:, :1]), 0.5, observed=Y)


@odd
def censored_and_truncated():
    level = pm.Truncated("level", pm.Normal.dist(), lower=-0.5)
    pm.Censored("y", pm.Normal.dist(level + _line()), lower=-1, upper=None, observed=Y.clip(-1))


@odd
def a_branch():
    slope = pm.Normal("slope")
    mean = pytensor.ifelse(slope > 0, slope * X[:, 0], slope * X[:, 1])
    pm.Normal("y", pm.Normal("level") + mean, observed=Y)


@odd
def a_shape_that_moves():
    coef = pm.Normal("coef", shape=2)
    pm.Normal("y", pm.Normal("level") + coef[coef > 0].sum(), observed=Y)


@odd
def a_long_loop():
    slope, total = pm.Normal("slope"), 0.0
    for step in range(60):
        total = total + slope * np.cos(step) / 20
    pm.Normal("y", total, observed=Y)


@odd
def a_constant_potential():
    pm.Potential("nothing", pt.as_tensor(0.0))
    pm.Normal("y", _line(), observed=Y)


@odd
def a_deterministic_of_the_data():
    y = pm.Normal("y", mean := _line(), observed=Y)
    pm.Deterministic("residual", y - mean)
    pm.Deterministic("fixed", pt.as_tensor(Y))


@odd
def a_child_of_the_data():
    y = pm.Normal("y", _line(), observed=Y)
    pm.Normal("z", pm.Normal("slope") * y, observed=X[:, 0])
