"""Models written by hand, as a PyMC user would, for `any_model.py`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import latentzoo as lz


def _posteriordb(folder: Path, name: str) -> dict[str, np.ndarray]:
    fields = json.loads((folder / "posteriordb" / f"{name}.json").read_text())
    return {key: np.array(value) for key, value in fields.items()}


def election88(folder: Path) -> pm.Model:
    """Logistic regression with five centred groupings (Gelman and Hill 2007, chapter 14)."""
    data = _posteriordb(folder, "election88")
    black, female = data["black"], data["female"]
    x = np.column_stack([np.ones(len(black)), black, female, black * female, data["v_prev_full"]])
    with pm.Model() as model:
        logit = x @ pm.Normal("coef", 0, 100, shape=5)
        for group in ("age", "edu", "age_edu", "state", "region_full"):
            sd = pm.Uniform(f"{group}_sd", 0, 100)
            logit += pm.Normal(group, 0, sd, shape=int(data[f"n_{group}"]))[data[group] - 1]
        pm.Bernoulli("y", logit_p=logit, observed=data["y"])
    return model


def insteval(folder: Path, copies: int = 1) -> pm.Model:
    """Ratings with crossed, non-centred effects. Each copy has its own students and lecturers."""
    one = pd.read_csv(folder / "insteval" / "insteval.csv")
    data = pd.concat(
        one.assign(s=one["s"] + 10_000 * i, d=one["d"] + 10_000 * i) for i in range(copies)
    )
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 10) + pm.Normal("service", 0, 10) * data["service"].values
        for group in ("s", "d", "dept"):
            codes, levels = pd.factorize(data[group])
            effects = pm.HalfNormal(f"{group}_sd", 1) * pm.Normal(f"{group}_z", shape=len(levels))
            mean += effects[codes]
        pm.Normal("y", mean, pm.HalfNormal("sd", 2), observed=data["y"].values)
    return model


def _factor_analysis(data: np.ndarray, n_factors: int) -> pm.Model:
    n, p = data.shape
    with pm.Model() as model:
        loading = pm.Normal("loading", shape=(p, n_factors))
        latents = pm.Normal("latents", shape=(n, n_factors))
        mean = pm.Normal("intercept", 0, 5, shape=p) + latents @ loading.T
        pm.Normal("y", mean, pm.HalfNormal("sd", 2, shape=p), observed=data)
    return model


def ability_tests(folder: Path) -> pm.Model:
    """Three factors of the nine tests of Holzinger and Swineford (1939)."""
    table = pd.read_csv(folder / "holzinger_swineford" / "holzinger_swineford.csv")
    return _factor_analysis(table[[f"x{i}" for i in range(1, 10)]].to_numpy(), 3)


def questionnaire(folder: Path) -> pm.Model:
    """Five factors of 26 simulated items, answered by 1,000 people."""
    rng = np.random.default_rng(0)
    loading = 0.8 * np.eye(5)[np.arange(26) % 5] + 0.2 * rng.standard_normal((26, 5))
    noise = rng.uniform(0.8, 1.3, 26) * rng.standard_normal((1000, 26))
    return _factor_analysis(3.5 + rng.standard_normal((1000, 5)) @ loading.T + noise, 5)


def uk_drivers(folder: Path) -> pm.Model:
    """Road casualties as a local level, with the petrol price and the seat-belt law."""
    data = _posteriordb(folder, "uk_drivers")
    with pm.Model() as model:
        start, step_sd = pm.Normal.dist(7, 3), pm.HalfNormal("level_sd", 0.5)
        level = pm.GaussianRandomWalk("level", 0, step_sd, init_dist=start, shape=len(data["y"]))
        mean = level + pm.Normal("petrol") * data["x"] + pm.Normal("law") * data["w"]
        pm.Normal("y", mean, pm.HalfNormal("sd", 0.5), observed=data["y"])
    return model


def notebook(folder: Path) -> pm.Model:
    """A builder's factor analysis with a binary outcome added, as in the notebook."""
    applicants = lz.datasets.applicants().data
    with lz.factor_analysis(applicants.iloc[:, :10], n_factors=2) as model:
        offset, weight = pm.Normal("offset", 0, 1.5), pm.Normal("weight", 0, 1.5, dims="latent")
        suitable = (applicants["suitability"] >= 7).to_numpy()
        pm.Bernoulli("suitable", logit_p=offset + model["latents"] @ weight, observed=suitable)
    return model


def bambi_radon(folder: Path) -> pm.Model:
    """Bambi's graph for intercepts and slopes that vary by county."""
    import bambi

    data = pd.read_csv(folder / "radon" / "radon_all.csv")
    built = bambi.Model("log_radon ~ floor + (floor | fips)", data)
    built.build()
    return built.backend.model


def rare_events(folder: Path) -> pm.Model:
    """A simulated logistic regression with about 20 successes in 10,000 rows."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((10_000, 2))
    y = rng.logistic(size=10_000) < x @ [0.5, -0.5] - 6.5
    with pm.Model() as model:
        logit = pm.Normal("intercept", 0, 10) + x @ pm.Normal("coef", 0, 2.5, shape=2)
        pm.Bernoulli("y", logit_p=logit, observed=y)
    return model
