"""Data that fit but mislead are named; ordinary data pass in silence."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import latentzoo as lz
from linear_cases import quick_fit, simulate

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(simulate(200, 6, 1), columns=list("abcdef"))
ITEMS = (3 + (FRAME - FRAME.mean()) / FRAME.std()).round().clip(1, 5)
COUNTS = RNG.poisson(np.geomspace(0.3, 6, 12), (6, 40, 12))
FAMILIES = {
    "factors": lambda data: lz.factor_analysis(data, 1),
    "ppca": lambda data: lz.ppca(data, 1),
    "regression": lambda data: lz.regression(data, None),
    "sources": lambda data: lz.source_separation(data, 1, sources="student"),
    "gpfa": lambda data: lz.hemodynamic_gpfa(data, 1, 2.0),
    "spikes": lambda data: lz.poisson_lds(data, 1),
    "intercept": lambda data: lz.varying_intercept(data["b"], FRAME["a"], np.arange(200) % 7),
}


def with_cells(frame, value, rows=(5, 90)):
    frame = frame.copy()
    frame.loc[list(rows), "b"] = value
    return frame


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_points_at_a_code_and_at_an_outlier(family):
    with pytest.warns(lz.DataWarning, match=r"999.0 far.*'b'.*missing=\[999.0\]"):
        FAMILIES[family](with_cells(ITEMS, 999))
    with pytest.warns(lz.DataWarning, match=r"outlier in column 'b', such as 430 in row 5"):
        FAMILIES[family](with_cells(ITEMS, 430, [5]))


@pytest.mark.parametrize(
    ("value", "rows"),
    [(9, [1, 2]), (-9, [1, 2]), (-99, range(70)), ([98, 99], [3, 4]), (-999.9, [0])],
)
def test_codes_of_many_kinds(value, rows):
    with pytest.warns(lz.DataWarning, match="'b'.*code for missing"):
        lz.factor_analysis(with_cells(ITEMS, value, rows), 1)
    with pytest.warns(lz.DataWarning, match="`covariates`.*code for missing"):
        lz.regression(FRAME, with_cells(ITEMS, value, rows)[["b"]])


def apart():
    frame = FRAME.copy()
    frame.loc[:99, ["a", "b", "c"]] = frame.loc[100:, ["d", "e", "f"]] = np.nan
    return frame


@pytest.mark.parametrize(
    ("family", "data", "message"),
    [
        ("factors", FRAME.corr(), "correlation or covariance matrix"),
        ("ppca", FRAME.cov().round(3).where(np.tri(6, dtype=bool)), "covariance matrix"),
        ("factors", FRAME.sub(FRAME.mean(axis=1), axis=0).round(3), "deficient rank.*Drop 1"),
        ("gpfa", FRAME.assign(total=FRAME.a + FRAME.c), "'a', 'c', 'total' are linearly"),
        ("factors", FRAME.to_numpy().T, "6 rows and 200 channels.*transposed"),
        ("factors", FRAME[:20].T, "transposed"),
        ("spikes", COUNTS.swapaxes(1, 2), "trials of 12 rows and 40 channels.*transposed"),
        ("spikes", 50 * COUNTS, "between 0 and 50.*rates"),
        ("spikes", np.round(COUNTS / 0.03), "between 0 and 33.*rates"),
        ("spikes", COUNTS[[0, 1, 2, 1]], "same values in trial 3"),
        ("gpfa", [FRAME, FRAME], "same values in trial 1"),
        ("factors", FRAME.assign(e=FRAME.e > FRAME.e.median()), "different values in column 'e'"),
        ("regression", apart().fillna({"b": FRAME.b}), r"never has the columns \('a', 'd'\)"),
        ("factors", apart(), "never has the columns"),
        ("factors", FRAME[["a", "b"]], "more than the 0 that the 2 channels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_misleading_data_are_named(family, data, message):
    with warnings.catch_warnings(record=True, action="always") as caught, suppress(ValueError):
        FAMILIES[family](data)
    said = pd.Series([str(w.message) for w in caught if w.category is lz.DataWarning], dtype=str)
    assert said.str.contains(message).any(), said.tolist()


def test_the_bound_on_factors_is_ledermanns():
    lz.factor_analysis(FRAME, 3)
    lz.factor_analysis(apart().fillna({"b": FRAME.b}), 1)  # the factor links the two halves
    with pytest.warns(lz.DataWarning, match="4 latents are more than the 3"):
        lz.factor_analysis(FRAME, 4)


def test_a_variance_at_zero_is_named():
    # The first item would need a communality of 0.7 * 0.7 / 0.4.
    target = np.array([[1, 0.7, 0.7], [0.7, 1, 0.4], [0.7, 0.4, 1]])
    data = pd.DataFrame(RNG.multivariate_normal(np.zeros(3), target, 2000), columns=list("uvw"))
    with pytest.warns(lz.ConvergenceWarning, match="channel 'u' is at zero"):
        quick_fit(lz.factor_analysis(data, 1), "ml")


def well_specified(seed):
    rng = np.random.default_rng(seed)
    n, p, m = int(rng.choice([25, 60, 200, 1500])), rng.integers(6, 25), rng.integers(1, 4)
    loading, level = rng.normal(size=(m, p)), rng.normal(0, 5, p)
    noise = rng.uniform(0.2, 1.5, p) * rng.normal(size=(n, p))
    match seed % 6:
        case 0:
            data = level + rng.normal(size=(n, m)) @ loading + noise
            return lz.factor_analysis(np.where(rng.random((n, p)) < 0.1, np.nan, data), m)
        case 1:
            return lz.source_separation(
                rng.standard_t(4, (n, m)) @ loading + noise, m, sources="student"
            )
        case 2:
            x = rng.normal(size=(n, m))
            return lz.regression(level + x @ loading + noise, x)
        case 3:
            return lz.poisson_lds(
                lz.datasets.simulate_spikes(1, p, 2, n, random_seed=seed).counts, 2
            )
        case 4:
            scans = lz.datasets.simulate_bold(p, m, min(max(n, 60), 200), 1, random_seed=seed)
            return lz.hemodynamic_gpfa(scans.bold, m, scans.tr)
    group = rng.integers(p // 2, size=n)
    return lz.varying_intercept(level[group] + noise[:, 0] + noise[:, 1], noise[:, 1], group)


@pytest.mark.slow
def test_at_most_one_in_a_hundred_well_specified_simulations_warns():
    said = {}
    for seed in range(600):
        with warnings.catch_warnings(record=True, action="always") as caught:
            well_specified(seed)
        if messages := [str(w.message) for w in caught if w.category is lz.DataWarning]:
            said[seed] = messages
    assert len(said) <= 6, said


def test_real_recordings_pass_in_silence(real_data):
    tests = pd.read_csv(real_data / "holzinger_swineford" / "holzinger_swineford.csv")
    assert lz.factor_analysis(tests.filter(regex=r"x\d"), 3)
    assert lz.poisson_lds(np.load(real_data / "mc_maze_small" / "counts_20ms.npz")["counts"], 2)
    assert lz.hemodynamic_gpfa(np.load(real_data / "hcp_rest_roi" / "hcp.npz")["bold"][0], 2, 0.72)
    radon = pd.read_csv(real_data / "radon" / "radon_mn.csv")
    assert lz.varying_intercept(radon["log_radon"], radon["floor"], radon["county"])
