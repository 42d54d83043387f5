"""Tiny linear models that between them take every path through the kernels."""

import itertools
from typing import NamedTuple

import numpy as np

import latentzoo as lz


class Case(NamedTuple):
    kind: str  # regression, factors, sources, guided (sources with a prior mean), overcomplete
    noise: str
    form: str  # conjugate, by_channel, dense, isotropic (conjugate, blind to rotations)
    gaps: bool

    def __str__(self):
        return "-".join([self.kind, self.noise, self.form, "gaps" if self.gaps else "complete"])


CASES = [
    Case(*options)
    for options in itertools.product(
        ["regression", "factors", "sources", "guided", "overcomplete"],
        ["diagonal", "full"],
        ["conjugate", "by_channel", "dense", "isotropic"],
        [False, True],
    )
    if options[2] != "isotropic" or options[0] in {"factors", "sources"}
]
CASES += [
    Case("ppca", "shared", *rest)
    for rest in itertools.product(["conjugate", "by_channel", "dense"], [False, True])
]


def random_cov(rng, size):
    root = rng.standard_normal((size, size + 3))
    return root @ root.T / (size + 3)


def build(case, n=14):
    """Return the model of a case, with an informative prior that has no special structure."""
    rng = np.random.default_rng(1)
    p, m = {"regression": (3, 0), "overcomplete": (2, 3)}.get(case.kind, (3, 2))
    k = m + (1 if case.kind == "ppca" else 2)
    covariates = rng.standard_normal((n, 1)) + 0.5
    data = rng.standard_normal((n, 2)) @ rng.standard_normal((2, p)) + rng.standard_normal((n, p))
    if case.gaps:  # a group large enough to compress, single rows, and an empty row
        data = np.vstack([data, data[:10] + rng.standard_normal((10, p))])
        covariates = np.vstack([covariates, rng.standard_normal((10, 1))])
        data[n:, 0] = data[1, 1] = data[2, 1:] = data[3] = np.nan
    mean = 0.5 * rng.standard_normal((p, k))
    if case.form == "isotropic":
        mean[:, 2:], cov = 0.0, np.array([0.8, 0.5] + [1.5] * m)
    elif case.form == "by_channel":
        cov = np.array([random_cov(rng, k) for _ in range(p)])
    else:
        cov = random_cov(rng, k * p if case.form == "dense" else k)
    fields = {"coef_mean": mean, "coef_cov": cov, "noise_scale": 3 * random_cov(rng, p)}
    fields["noise_df"] = p + 4.5 if case.noise == "full" else 5.5 + np.arange(p)
    if case.kind == "ppca":
        return lz.ppca(
            data, m, prior=lz.LinearPrior(**(fields | {"noise_scale": 3.0, "noise_df": 5.5}))
        )
    if case.kind == "regression":
        return lz.regression(data, covariates, case.noise, prior=lz.LinearPrior(**fields))
    if case.kind == "factors":
        return lz.factor_analysis(data, m, covariates, case.noise, prior=lz.LinearPrior(**fields))
    scale = 4.0 if case.form == "isotropic" else 4 * random_cov(rng, m)
    prior = lz.LinearPrior(source_scale=scale, source_df=m + 4.5, **fields)
    centre = None if case.kind == "sources" else rng.standard_normal((len(data), m))
    return lz.source_separation(data, m, covariates, centre, case.noise, prior=prior)


def simulate(n, p, m, seed=0, noise_sd=0.7):
    """Simulate a factor model."""
    rng = np.random.default_rng(seed)
    signal = rng.standard_normal((n, m)) @ rng.standard_normal((m, p))
    return signal + noise_sd * rng.standard_normal((n, p)) + rng.standard_normal(p)


def quick_fit(model, method="gibbs", **options):
    return lz.fit(model, method, **({"random_seed": 0, "progressbar": False} | options))
