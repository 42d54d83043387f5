"""What a user reads from a separation or a factor analysis."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import latentzoo as lz
from latentzoo.models.linear.serial.modes import describe_modes, separate_modes
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.linear.serial.coefficients import Changing
from linear_cases import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")

RNG = np.random.default_rng(0)
MIXING = RNG.normal(size=(3, 7))
PATTERN = np.kron(np.eye(2), [[0.8], [0.7], [0.6]])


def mixed(kind, seed=0, n=2000):
    """One source that stands out, and two that are alike."""
    rng = np.random.default_rng(seed)
    sources = lfilter([1], [1, -0.5], rng.normal(size=(n, 3)), axis=0)
    own = rng.standard_t(3, n) if kind == "student" else lfilter([1], [1, 0.7], rng.normal(size=n))
    sources[:, 0] = own
    return sources, sources @ MIXING + 0.3 * rng.normal(size=(n, 7))


def em(*args, **options):
    return lz.fit(lz.source_separation(*args, **options), "em", progressbar=False)


@pytest.mark.parametrize("kind", ["student", "autoregressive"])
def test_sources_that_can_rotate_are_named_and_the_other_can_be_removed(kind):
    sources, data = mixed(kind)
    data[5, 2] = np.nan
    with pytest.warns(UserWarning, match="do not tell apart the sources"):
        idata = em(data, 3, sources=kind)
    table = lz.source_summary(idata)
    (clear,) = table.index[table["identified"]]
    rest = table.index.drop(clear).tolist()
    assert table["block"][rest[0]] == tuple(rest)
    assert abs(np.corrcoef(lz.transform(idata)[:, clear], sources[:, 0])[0, 1]) > 0.98
    cleaned, added = lz.remove_sources(idata, clear).to_numpy(), np.outer(sources[:, 0], MIXING[0])
    assert np.isnan(cleaned[5, 2])
    assert np.nanstd(cleaned - (data - added)) < (1 - 0.98**2) ** 0.5 * added.std()
    assert np.nanstd(lz.remove_sources(idata, rest, data[:100]) - added[:100]) < 0.4
    with pytest.warns(lz.DataWarning, match="Remove all or none"):
        lz.remove_sources(idata, rest[0])
    for wrong in (3, -1, "blink", [], True):
        with pytest.raises(ValueError, match=r"`sources` names .* 0, 1, 2"):
            lz.remove_sources(idata, wrong)
    titles = [ax.get_title("left") for ax in lz.plot.components(idata, rate=128).axes]
    assert sum("not identified" in title for title in titles) == 2
    with pytest.raises(ValueError, match="rotation=None"):
        lz.loading_summary(idata)


def test_light_tails_are_not_claimed_as_separated():
    rng = np.random.default_rng(0)
    data = rng.uniform(-2, 2, (4000, 2)) @ MIXING[:2] + 0.1 * rng.normal(size=(4000, 7))
    with pytest.warns(UserWarning, match="do not tell apart"):
        em(data, 2, sources="student")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not tell apart")
@pytest.mark.parametrize("kind", ["student", "autoregressive"])
def test_chains_converge_on_what_is_identified(kind):
    idata = lz.fit(
        lz.source_separation(mixed(kind, n=1000)[1], 3, sources=kind),
        random_seed=0,
        progressbar=False,
    )
    assert idata.attrs["converged"]
    assert lz.source_summary(idata)["identified"].sum() == 1


def test_modes_are_told_from_drift():
    draws = np.random.default_rng(0).normal(size=(4, 200, 5, 3))
    draws[2, :, 1, 2] += 9
    groups, latents = separate_modes(draws)
    assert (groups, latents.tolist()) == ([[0, 1, 3], [2]], [2])
    assert "sources 'c' differently" in describe_modes(draws, np.array(list("abc")))
    draws[2, :, 1, 2] += np.linspace(-6, 6, 200)
    assert separate_modes(draws)[0] == [[0, 1, 2, 3]]


def test_a_delayed_source_is_removed_where_it_arrives():
    rng, delays = np.random.default_rng(0), np.array([0, 1, 3, 2, 0])
    source = rng.normal(size=300)
    signal = np.column_stack([np.append(np.zeros(d), source[: 300 - d]) for d in delays])
    data = signal + 0.3 * rng.normal(size=signal.shape)
    idata = quick_fit(lz.factor_analysis(data, 1, delays=delays), draws=20, tune=20, chains=1)
    assert lz.remove_sources(idata, 0).std() < 0.31


@pytest.fixture(scope="module")
def correlated():
    """Two factors that correlate by a half, with three channels each in their own units."""
    rng = np.random.default_rng(0)
    white = np.linalg.qr(rng.normal(size=(3000, 8)))[0] * 3000**0.5  # so the sample has no error
    factors = white[:, :2] @ np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T
    data = factors @ PATTERN.T + np.sqrt(1 - (PATTERN**2).sum(axis=1)) * white[:, 2:]
    frame = pd.DataFrame(data * [1, 10, 100, 1, 0.1, 5], columns=list("abcdef"))
    return factors, quick_fit(lz.factor_analysis(frame, 2), draws=200, chains=2)


@pytest.mark.parametrize("rotation", ["oblimin", "promax"])
def test_oblique_rotations_recover_the_pattern_and_the_correlation(correlated, rotation):
    factors, idata = correlated
    table, scores = lz.loading_summary(idata, rotation), lz.transform(idata, rotation=rotation)
    order = [0, 1] if table.loc["a", 0] > 0.4 else [1, 0]
    np.testing.assert_allclose(table[order], PATTERN, atol=0.03)
    np.testing.assert_allclose(table["communality"], (PATTERN**2).sum(axis=1), atol=0.01)
    low, high = lz.factor_correlations(idata, rotation, prob=0.99).loc[0, 1][["low", "high"]]
    assert 0.4 < low < 0.5 < high < 0.6
    assert np.diag(np.corrcoef(scores.T[order], factors.T)[:2, 2:]).min() > 0.85
    drawn = lz.plot.loadings(idata, rotation=rotation).axes[0].lines[-1].get_xdata()
    np.testing.assert_allclose(drawn, table[0])


def test_every_rotation_has_the_same_communalities(correlated):
    tables = [lz.loading_summary(correlated[1], name) for name in ("varimax", "oblimin", None)]
    for table in tables[1:]:
        np.testing.assert_allclose(table["communality"], tables[0]["communality"])
    np.testing.assert_allclose(
        lz.factor_correlations(correlated[1], "varimax"), np.eye(2), atol=1e-9
    )
    with pytest.raises(ValueError, match=r"'quartimax'.*'varimax', 'oblimin', 'promax' or None"):
        lz.loading_summary(correlated[1], "quartimax")


def test_one_factor_has_nothing_to_rotate():
    idata = quick_fit(lz.factor_analysis(lz.datasets.applicants().data, 1), "em")
    for name in ("varimax", "oblimin", "promax"):
        np.testing.assert_allclose(lz.loading_summary(idata, name), lz.loading_summary(idata, None))
    with pytest.raises(ValueError, match="point estimate"):
        lz.loading_summary(idata, prob=0.9)


@pytest.mark.parametrize(("method", "error"), [("ml", 0.001), ("gibbs", 0.05)])
def test_oblimin_is_that_of_psych(real_data, method, error):
    folder = real_data / "holzinger_swineford"
    scores = pd.read_csv(folder / "holzinger_swineford.csv").filter(regex="^x")
    idata = quick_fit(lz.factor_analysis(scores, 3), method, draws=300)
    for ours, name in (
        (lz.loading_summary, "oblimin"),
        (lz.factor_correlations, "factor_correlation"),
    ):
        theirs = pd.read_csv(folder / f"psych_{name}.csv", index_col=0)
        np.testing.assert_allclose(ours(idata, "oblimin"), theirs, atol=error)


@pytest.mark.parametrize("builder", [lz.factor_analysis, lz.ppca])
def test_cross_validation_can_choose_no_latents(builder):
    noise = np.random.default_rng(0).normal(size=(200, 6))
    table = lz.cross_validate(builder, noise, [2, 0], progressbar=False)
    assert table["best"].idxmax() == 0
    assert table["score"][0] == pytest.approx(-3 * np.log(2 * np.pi * np.e), abs=0.2)
    assert lz.plot.cross_validation(table).axes[0].get_legend().texts[0].get_text() == "best"


@pytest.mark.parametrize("option", ["covariate_delays", "row_correlation"])
def test_the_default_noise_prior_allows_for_an_option_and_for_many_covariates(option):
    rng, n = np.random.default_rng(0), 40
    covariates, rows = (
        rng.normal(size=(n, 12)),
        0.6 ** np.abs(np.subtract.outer(range(n), range(n))),
    )
    if option == "covariate_delays":
        value, signal = 2, 5 * np.append([0, 0], covariates[:-2, 0])[:, None]
        noise = rng.normal(size=(n, 60))
    else:
        value, signal, noise = rows, 0.0, np.linalg.cholesky(rows) @ rng.normal(size=(n, 60))
    model = lz.regression(signal + noise, covariates, "diagonal", **{option: value})
    ratios = quick_fit(model, draws=40, tune=5, chains=1).posterior["noise_var"]
    assert 1 / (1 / ratios).mean(("chain", "draw")).mean() == pytest.approx(0.9, abs=0.1)


@pytest.mark.filterwarnings("ignore:.*looks transposed")
def test_changing_coefficients_of_many_channels_need_no_joint_matrix():
    rng = np.random.default_rng(0)
    spec = current_recipe(
        lz.regression(
            rng.normal(size=(12, 400)), rng.normal(size=12), "diagonal", varying="random_walk"
        )
    )
    gaussian = Changing(spec.serial, spec.sampler("gibbs").start(rng))
    assert max(term.columns.size for term in gaussian.terms) == 400 * 2**2
    assert gaussian.factor.band.shape[1] <= 4
