"""Models for the tests and the benchmark of expectation propagation. All data are simulated."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit


def gaussian_partitions(sites):
    rng = np.random.default_rng(0)
    x, group = rng.normal(1.0, 1.0, (48, 2)), np.arange(48) // 4
    y = x @ [1.0, -2.0] + rng.normal(size=12)[group] + rng.normal(0, 0.5, 48)
    frame = pd.DataFrame({"x0": x[:, 0], "x1": x[:, 1], "y": y, "group": group})
    return [frame[group % sites == k] for k in range(sites)]


def gaussian_model(part):
    index, labels = pd.factorize(part["group"])
    with pm.Model(coords={"group": labels, "predictor": ["x0", "x1"]}) as model:
        slope = pm.MvNormal("slope", [0.5, 0.0], [[1.0, 0.6], [0.6, 2.0]], dims="predictor")
        offset = pm.Normal("offset", 0, 1, dims="group")
        pm.Normal(
            "y",
            part[["x0", "x1"]].to_numpy() @ slope + offset[index],
            0.5,
            observed=part["y"].to_numpy(),
        )
    return model


def gaussian_posterior():
    """The exact mean and covariance of the slopes and then the offsets."""
    (frame,) = gaussian_partitions(1)
    design = np.column_stack([frame[["x0", "x1"]], np.eye(12)[frame["group"]]])
    prior = np.eye(14)
    prior[:2, :2] = np.linalg.inv([[1.0, 0.6], [0.6, 2.0]])
    cov = np.linalg.inv(prior + design.T @ design / 0.25)
    return cov @ (prior[:, 0] * 0.5 + design.T @ frame["y"].to_numpy() / 0.25), cov


def logistic_data(groups=48, rows=40):
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(groups), rows), rng.standard_normal(groups * rows)
    effects = rng.normal([-0.5, 1.0], [0.8, 0.6], (groups, 2))[group]
    return pd.DataFrame(
        {"group": group, "x": x, "y": rng.binomial(1, expit(effects[:, 0] + effects[:, 1] * x))}
    )


def logistic_model(part):
    """Intercepts and slopes that vary by group."""
    index, labels = pd.factorize(part["group"])
    with pm.Model(coords={"group": labels, "term": ["intercept", "slope"]}) as model:
        mean = pm.StudentT("mean", nu=5, sigma=2, dims="term")
        spread = pm.HalfNormal("spread", 1.5, dims="term")
        shock = pm.Normal("shock", dims=("group", "term"))
        effect = pm.Deterministic("effect", mean + spread * shock, dims=("group", "term"))
        logit = effect[index, 0] + effect[index, 1] * part["x"].to_numpy()
        pm.Bernoulli("y", logit_p=logit, observed=part["y"].to_numpy())
    return model


BIOASSAY = pd.DataFrame({"dose": [-0.86, -0.3, -0.05, 0.73], "deaths": [0, 1, 3, 5]})
"""Five animals at each log dose: Racine, Grieve, Fluhler and Smith (1986). These are real."""


def bioassay_model(part):
    with pm.Model() as model:
        alpha, beta = pm.Normal("alpha", 0, 2), pm.Normal("beta", 10, 10)
        pm.Binomial(
            "deaths",
            5,
            logit_p=alpha + beta * part["dose"].to_numpy(),
            observed=part["deaths"].to_numpy(),
        )
    return model


def discrepancy(idata, mean, sd):
    """The largest error of a mean, in a reference's sds, and the least and most ratio of sds."""
    errors, ratios = [], []
    for name in mean:
        draws = idata.posterior[name]  # whose groups come site by site
        draws = (draws.sortby("group") if "group" in draws.dims else draws).to_numpy()
        errors.extend(np.ravel(abs(draws.mean(axis=(0, 1)) - mean[name]) / sd[name]))
        ratios.extend(np.ravel(draws.std(axis=(0, 1)) / sd[name]))
    return max(errors), min(ratios), max(ratios)
