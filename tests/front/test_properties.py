"""Properties that hold over shapes, scales, gaps, labels and file spellings."""

import io
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import latentzoo as lz

seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
seeds, gaps = st.integers(0, 2**31), st.sampled_from([0.0, 0.05, 0.3])
BRIEF = {"draws": 8, "tune": 8, "chains": 1, "random_seed": 0, "progressbar": False}


def with_gaps(rng, values, share):
    """Every column keeps its first two rows."""
    missing = rng.random(values.shape) < share
    missing[:2] = False
    return np.where(missing, np.nan, values)


def briefly(build, *args, **options):
    """Warnings about such tiny data are expected; errors are not."""
    with warnings.catch_warnings(action="ignore"):
        return lz.fit(build(*args, **options), **BRIEF)


@settings(seeded, max_examples=400)
@given(
    seeds,
    st.integers(3, 12),
    st.integers(2, 6),
    gaps,
    st.sampled_from(
        [
            (",", "."),
            (";", "."),
            (";", ","),
            ("\t", "."),
            ("\t", ","),
            (" ", "."),
            (" ", ","),
            ("|", "."),
            (",", ","),
        ]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "NA", "n/a", "NaN"]),
    st.sampled_from(["", "Results of the second batch of assays\n", "# exported\n\n"]),
    st.booleans(),
)
def test_a_file_is_read_right_however_it_is_spelled(
    tmp_path_factory, seed, n, p, share, marks, encoding, ending, absent, title, header
):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "spelled.txt"
    values = with_gaps(rng, rng.normal(size=(n, p)) * 10.0 ** rng.integers(-8, 8, p), share)
    values[:, 0] = rng.normal(size=n)  # an empty row would be skipped
    frame = pd.DataFrame(values, columns=[f"channel_{j}" for j in range(p)])
    text = frame.to_csv(
        sep=marks[0],
        decimal=marks[1],
        na_rep=absent or "NA" * (marks[0] == " "),
        index=False,
        header=header,
    )
    path.write_bytes((title + text).replace("\n", ending).encode(encoding))
    np.testing.assert_array_equal(lz.read_table(path), values)


@settings(seeded, max_examples=60)
@given(
    seeds,
    st.integers(4, 40),
    st.integers(1, 7),
    st.integers(1, 3),
    gaps,
    st.sampled_from(["diagonal", "full"]),
    st.sampled_from(["regression", "factor_analysis", "source_separation"]),
)
def test_linear_models_follow_the_units(seed, n, p, m, share, noise, name):
    rng = np.random.default_rng(seed)
    data, scale = with_gaps(rng, rng.normal(size=(n, p)), share), 2.0 ** rng.integers(-30, 30)
    second = rng.normal(size=(n, 1)) if name == "regression" else m
    first, scaled = (
        lz.predict(briefly(getattr(lz, name), d, second, noise=noise)) for d in (data, data * scale)
    )
    assert np.isfinite(first).all()
    np.testing.assert_allclose(scaled / scale, first, atol=1e-4)


@pytest.mark.slow
@settings(seeded, max_examples=30)
@given(
    seeds,
    st.lists(st.integers(2, 30), min_size=1, max_size=3),
    st.integers(2, 7),
    st.integers(1, 2),
    gaps,
    st.sampled_from([0.02, 1.0, 200.0]),
    st.booleans(),
)
def test_poisson_models_predict_finite_rates_or_say_why_not(
    seed, lengths, p, m, share, rate, infer
):
    rng = np.random.default_rng(seed)
    trials = [with_gaps(rng, rng.poisson(rate, (n, p)), share) for n in lengths]
    idata = briefly(lz.poisson_lds, trials, m, "infer" if infer else rng.integers(0, 2, p))
    with warnings.catch_warnings(record=True, action="always") as caught:
        refusal = ""
        try:
            finite = all(np.isfinite(trial).all() for trial in lz.predict(idata))
        except FloatingPointError as error:
            refusal = str(error)
        if refusal:  # silence does not rule out exploding latents
            radius = np.abs(np.linalg.eigvals(idata["posterior"]["dynamics"])).max(axis=-1)
            assert "unstable dynamics" in refusal
            assert rate < 1
            assert np.median(radius) ** max(lengths) > 100
            return
        assert lz.score(idata) < 0
    assert finite or any("overflowed" in str(warning.message) for warning in caught)


@pytest.mark.slow
@settings(seeded, max_examples=10)
@given(
    seeds,
    st.integers(12, 50),
    st.integers(2, 5),
    gaps,
    st.integers(-6, 6),
    st.sampled_from(["double_gamma", "canonical", None]),
)
def test_gpfa_predicts_within_the_data(seed, n, p, share, power, hrf):
    rng = np.random.default_rng(seed)
    data = with_gaps(rng, rng.normal(100, 1, (n, p)), share) * 10.0**power
    fitted = lz.predict(briefly(lz.hemodynamic_gpfa, data, 1, 2.0, hrf)) / 10.0**power
    assert abs(fitted - 100).max() < 10


@pytest.mark.slow
@settings(seeded, max_examples=25)
@given(
    seeds,
    st.integers(30, 90),
    st.integers(1, 40),
    st.sampled_from([0.8, 2.0, 3.0]),
    st.integers(-6, 6),
    st.sampled_from([0.0, 1.0, 8.0]),
)
def test_fmri_maps_of_noise_are_modest(seed, n, p, tr, power, duration):
    rng = np.random.default_rng(seed)
    events = pd.DataFrame({"onset": rng.uniform(0, 0.6 * n * tr, 3), "duration": duration})
    idata = briefly(lz.fmri_activation, rng.normal(100, 1, (p, 1, 1, n)) * 10.0**power, events, tr)
    assert abs(lz.activation_map(idata).get_fdata()).max() < 6


@pytest.mark.slow
@settings(seeded, max_examples=30)
@given(
    seeds,
    st.integers(6, 200),
    st.integers(2, 30),
    gaps,
    st.integers(-8, 8),
    st.sampled_from([0.0, 1.0, 100.0]),
)
def test_ep_and_gibbs_find_the_same_slope(seed, n, groups, share, power, spread):
    rng = np.random.default_rng(seed)
    group, x = rng.integers(0, groups, n), rng.normal(5, 1, n)
    y = (
        with_gaps(rng, x + spread * rng.normal(size=groups)[group] + rng.normal(size=n), share)
        * 10.0**power
    )
    with warnings.catch_warnings(action="ignore"):
        model = lz.varying_intercept(y, x, group)
        ours, exact = (
            lz.fit(model, method, max_iterations=20, random_seed=0, progressbar=False)
            for method in ("ep", "gibbs")
        )
    gap = (ours.posterior["slope"].mean() - exact.posterior["slope"].mean()) / exact.posterior[
        "slope"
    ].std()
    assert abs(gap) < 0.5 or not ours.attrs["converged"]


LABELS = ["$x^$", "left/right", "two words", "\u6d77\u9a6c", "_hidden", "a\\b%s{0}"]


@pytest.mark.filterwarnings("ignore:Glyph", "ignore::latentzoo.ConvergenceWarning")
@pytest.mark.parametrize(
    "family", ["linear", "varying", "poisson", "clusters", "gpfa", "fmri", "intercept"]
)
def test_a_label_is_only_ever_text(family, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson(5, (120, 6)), columns=LABELS)
    events = pd.DataFrame(
        {"onset": 18.0 * np.arange(12), "duration": 6.0, "trial_type": LABELS * 2}
    )
    plot = lz.plot
    build, dim, figures = {
        "linear": (
            lambda: lz.source_separation(
                table, 2, source_mean=table.iloc[::-1, :2].reset_index(drop=True)
            ),
            "channel",
            [plot.loadings, plot.sources],
        ),
        "varying": (
            lambda: lz.regression(
                table, pd.DataFrame({LABELS[0]: rng.normal(size=120)}), varying="random_walk"
            ),
            "channel",
            [plot.coefficients],
        ),
        "poisson": (
            lambda: lz.poisson_lds(table, 1, LABELS[:3] * 2),
            "channel",
            [plot.raster, plot.trajectories, plot.coupling],
        ),
        "clusters": (
            lambda: lz.poisson_lds(table, 1, [*LABELS[:2], *["infer"] * 4]),
            "channel",
            [lambda idata: plot.co_clustering(idata, LABELS)],
        ),
        "gpfa": (
            lambda: lz.hemodynamic_gpfa(table, 1, 2.0),
            "channel",
            [plot.kernels, plot.time_courses],
        ),
        "fmri": (
            lambda: lz.fmri_activation(rng.normal(size=(3, 3, 1, 120)), events, 2.0),
            "latent",
            [plot.references, lambda idata: plot.activation(idata, LABELS[0])],
        ),
        "intercept": (
            lambda: lz.varying_intercept(table.iloc[:, 0], table.iloc[:, 1], LABELS * 20),
            "group",
            [],
        ),
    }[family]
    lz.fit(build(), **BRIEF | {"draws": 12}).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    assert sorted(idata.posterior[dim].values) == sorted(LABELS)
    for draw in figures:
        draw(idata).savefig(io.BytesIO(), format="png", dpi=30)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*looks transposed")
def test_requests_too_large_for_memory_are_refused_at_once():
    rng, size = np.random.default_rng(0), r"need.* [\d,.]+ GB"
    with pytest.raises(MemoryError, match=size + '.*`noise="diagonal"`'):
        lz.factor_analysis(rng.normal(size=(5, 200_000)), 1, noise="full")
    with pytest.raises(MemoryError, match=size + ".*`n_latents`"):
        lz.poisson_lds(np.ones((100_000, 2)), 3000)
    with pytest.raises(MemoryError, match=size + ".*`n_latents`"):
        lz.hemodynamic_gpfa(rng.normal(size=(10_000, 2)), 2000, 1.0)
    with pytest.raises(MemoryError, match=size + ".*`varying`"):
        lz.regression(
            rng.normal(size=(8, 100_000)), np.arange(8.0), "diagonal", varying="random_walk"
        )
    delayed = lz.source_separation(rng.normal(size=(300_000, 3)), 2, delays=[[0, 100_000]] * 3)
    with pytest.raises(MemoryError, match=size + ".*`delays`"):
        lz.fit(delayed, "icm", n_starts=1, progressbar=False)
    model = lz.varying_intercept(rng.normal(size=40), rng.normal(size=40), np.arange(40) % 8)
    for method in ("gibbs", "ep", "nuts"):
        with pytest.raises(MemoryError, match=size + ".*`draws`"):
            lz.fit(model, method, draws=10**10)
