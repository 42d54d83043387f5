"""The search for modes, and what a result says of them."""

import arviz as az
import numpy as np
import pytest
import xarray as xr

import latentzoo as lz
from harness import Graph
from latentzoo.models.poisson.modes import nearest_modes, review_visits
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.poisson.joint.move import on_its_axes
from latentzoo.samplers.poisson.layout import Layout
from latentzoo.samplers.poisson.search import heights, modes, proposals
from latentzoo.samplers.poisson.search.climbing import ascended
from latentzoo.samplers.poisson.search.heights import EmObjective, Fit, LogEvidence
from latentzoo.samplers.poisson.start import first_guess
from poisson_cases import CASES, build

SHORT = {"draws": 40, "tune": 40, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore::latentzoo.ResidualWarning", "ignore::latentzoo.ConvergenceWarning"
)


def rivals(n_latents=1, strengths=(0.55, 0.4)):
    """Eight neurons follow a slow latent and eight a zigzag, so no blend of the two is as good."""
    rng, memory = np.random.default_rng(0), np.array([0.9, -0.9])
    x = rng.standard_normal((20, 30, 2))
    for t in range(1, 30):
        x[:, t] = memory * x[:, t - 1] + np.sqrt(1 - memory**2) * x[:, t]
    counts = rng.poisson(np.exp(np.repeat(x * strengths, 8, axis=-1)))
    return lz.poisson_lds(
        counts, n_latents, prior=lz.PoissonPrior(dynamics_mean=0.0, dynamics_var=1.0)
    )


def fit_as_if_tied(**options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("latentzoo.models.poisson.modes._RIVAL", 1000.0)
        with pytest.warns(lz.ModeWarning, match="do not move between.*leave out 1 "):
            return lz.fit(rivals(), **SHORT | options)


@pytest.fixture(scope="module")
def tied():
    return fit_as_if_tied()


def test_a_rival_is_listed_and_warned_of(tied):
    summary = lz.mode_summary(tied)
    assert list(summary) == ["log_evidence", "n_starts", "share_of_draws", "differs"]
    assert summary["log_evidence"][0] == 0 > summary["log_evidence"][1]
    assert list(summary["share_of_draws"][:2]) == [1, 0]
    assert summary["differs"][1].startswith("the latents; most in neurons")


def test_the_modes_are_saved_with_the_result(tied, tmp_path):
    tied.to_netcdf(tmp_path / "fit.nc")
    for other in (az.from_netcdf(tmp_path / "fit.nc"), lz.align(tied)):
        assert lz.mode_summary(other).to_dict() == lz.mode_summary(tied).to_dict()


def test_the_modes_are_kept_by_a_checkpoint(tied, tmp_path):
    for draws in (20, 40):
        resumed = fit_as_if_tied(draws=draws, checkpoint=tmp_path / "run")
    assert lz.mode_summary(resumed).to_dict() == lz.mode_summary(tied).to_dict()


@pytest.mark.filterwarnings("error::latentzoo.ModeWarning")
@pytest.mark.parametrize("method", ["gibbs", "em"])
@pytest.mark.parametrize("flipped", [False, True])
def test_the_better_mode_is_taken_and_a_distant_one_is_only_listed(method, flipped):
    strengths, strong = ((0.4, 0.55), slice(8, None)) if flipped else ((0.55, 0.4), slice(8))
    idata = lz.fit(rivals(1, strengths), method, **SHORT)
    squares = (idata["posterior"]["loading"] ** 2).mean(("chain", "draw", "component"))
    assert squares[strong].sum() > 0.8 * squares.sum()
    assert lz.mode_summary(idata)["log_evidence"][1] < -10


@pytest.mark.filterwarnings("error::latentzoo.ModeWarning")
def test_with_a_place_for_each_component_there_is_no_rival():
    assert lz.mode_summary(lz.fit(rivals(2), **SHORT))["n_starts"][0] >= 4


@pytest.mark.filterwarnings("ignore::latentzoo.ModeWarning")
@pytest.mark.parametrize("dwell", [2, 150])
def test_a_run_is_extended_only_if_its_chains_cross_often_enough(dwell, monkeypatch):
    def nearest(layout, findings, weights, drawn):
        return np.arange(len(drawn)) // dwell % 2

    monkeypatch.setattr("latentzoo.models.poisson.specification.nearest_modes", nearest)
    monkeypatch.setattr("latentzoo.models.poisson.modes._RIVAL", 1000.0)
    monkeypatch.setattr("latentzoo.diagnostics.RHAT_LIMIT", 0.5)
    advice = "2 times as long. Raise `extend`" if dwell == 2 else "cross between the posterior's"
    with pytest.warns(lz.ConvergenceWarning, match=advice):
        idata = lz.fit(rivals(), **SHORT | {"draws": 200, "extend": 1, "thin": 1})
    assert idata.attrs["extended"] == (dwell == 2)
    assert lz.mode_summary(idata)["share_of_draws"][1] == (0.5 if dwell == 2 else 0.25)


def test_a_draw_is_nearest_to_its_mode_in_any_basis_and_never_to_a_far_lower_one():
    layout, rng = Layout(np.repeat([0, 1], 6), 2, 1, 2, "diagonal"), np.random.default_rng(0)
    loadings = layout.spread(rng.normal(size=(3, 12, 3)) * np.array([1, 0.3, 1])[:, None, None])
    findings = {"loading": loadings, "log_evidence": np.array([0.0, -2.0, -40.0])}
    changes = rng.normal(size=(20, 1, 4, 4)) * layout.within
    drawn = (loadings @ changes).reshape(60, 12, 4)
    nearest = nearest_modes(layout, findings, rng.uniform(0.1, 1, 12), drawn).reshape(20, 3)
    assert (nearest[:, :2] == [0, 1]).all()
    assert nearest.max() == 1


@pytest.mark.parametrize(
    ("gap", "counts", "said"),
    [
        (1.0, [1000, 0], "about 1.0 nats below the best, and differs from it in this"),
        (1.0, [0, 1000], "estimated to be the best"),
        (5.5, [1000, 0], "about 5.5 nats"),
        (5.5, [996, 4], None),
        (9.0, [1000, 0], None),
    ],
)
def test_a_mode_is_missed_if_it_has_far_fewer_draws_than_are_its_due(gap, counts, said):
    columns = {"log_evidence": [0.0, -gap], "n_starts": [1, 1], "differs": ["", "this"]}
    table = xr.Dataset({name: ("mode", values) for name, values in columns.items()})
    missed = review_visits(table, np.repeat([0, 1], counts)[None]).missed
    assert missed is None if said is None else said in missed


@pytest.mark.parametrize("seed", range(3))
def test_climbs_agree_on_a_long_recording_whose_rates_vary_widely(seed):
    spikes = lz.datasets.simulate_spikes(1, 10, 1, 3000, rate=0.05, random_seed=seed)
    problem, rng = (
        current_recipe(lz.poisson_lds(spikes.counts, 1)).problem,
        np.random.default_rng(0),
    )
    best, *others = modes.find_modes(problem, rng, 1)
    assert all(other.height < best.height - 30 for other in others)


def test_em_says_when_all_the_process_noise_is_at_its_floor():
    rng = np.random.default_rng(0)
    steady = rng.poisson(np.exp(rng.normal(size=(20, 1, 1)) * np.full((1, 30, 10), 0.5)))
    with pytest.warns(UserWarning, match="process noise of every latent"):
        lz.fit(lz.poisson_lds(steady, 1), "em", **SHORT)


def test_a_result_without_a_search_says_so(tied):
    continued = lz.fit(rivals(), start=tied, **SHORT | {"tune": 0, "draws": 4})
    for idata in (continued, "fit.nc"):
        with pytest.raises(ValueError, match="`idata` has no record of a search"):
            lz.mode_summary(idata)


def test_the_search_does_not_depend_on_the_cores():
    problem = current_recipe(rivals()).problem
    one, two = (modes.find_modes(problem, np.random.default_rng(3), cores) for cores in (1, 2))
    assert [mode.height for mode in one] == [mode.height for mode in two]


def test_a_swap_undoes_a_wrong_dealing_of_own_and_shared_latents():
    spikes = lz.datasets.simulate_spikes(2, 12, 1, 30, 30, rate=1.0, n_shared=1, random_seed=2)
    problem = current_recipe(lz.poisson_lds(spikes.counts, 1, spikes.clusters, n_shared=1)).problem
    best = modes.find_modes(problem, np.random.default_rng(0), 1)[0].fit
    wrong = LogEvidence(problem).survey(proposals.swapped(problem, best, 0)).fit
    assert wrong.height < best.height - 100
    again = ascended(LogEvidence(problem), proposals.swapped(problem, wrong, 0), 0.3)
    assert abs(again.height - best.height) < 3
    assert modes.distance(problem, best, again) < modes._SAME


@pytest.mark.parametrize("case", ["block", "all-diagonal", "all-full"])
@pytest.mark.parametrize("kind", [EmObjective, LogEvidence])
def test_a_stage_is_tilted_by_the_slopes_of_its_gain(case, kind, monkeypatch):
    monkeypatch.setattr(heights, "_SETTLED", 1e-12)
    monkeypatch.setattr(heights, "_LEAST_SIGNAL", 0.0)  # below which the doubt is no tangent
    problem, rng = Graph(build(*CASES[case])).spec.problem, np.random.default_rng(0)
    height, (state, x) = kind(problem), first_guess(problem, rng)
    state = state._replace(process_cov=np.diag(rng.uniform(0.1, 0.4, problem.size)))
    at, coordinates = height.survey(Fit(state, x)), height.coordinates
    for _ in range(30):  # until the doubt and the latents agree
        at = height.survey(at.fit)
    momentum = rng.standard_normal(at.flow.momenta)

    def gain(length):
        moved = coordinates.pack(state) + length * at.flow.displacement(momentum)
        fit = Fit(*on_its_axes(problem, coordinates.unpack(moved), at.fit.x))
        return height.gain(at, height.survey(fit))

    slope = np.dot([1, -8, 8, -1], [gain(1e-3 * k) for k in (-2, -1, 1, 2)]) / 12e-3
    np.testing.assert_allclose(height.force(at) @ momentum, slope, rtol=2e-3)


def test_climbs_from_different_starts_end_at_one_height():
    problem, rng = current_recipe(rivals(3)).problem, np.random.default_rng(0)
    guesses = [Fit(*first_guess(problem, rng)) for _ in range(3)]
    assert np.ptp([ascended(LogEvidence(problem), guess, 0.01).height for guess in guesses]) < 1.0


@pytest.mark.parametrize("observation", ["poisson", "negative_binomial"])
def test_climbs_do_not_stall_where_a_bursting_neuron_leads_each_latent(observation):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60, 30, 2))
    for t in range(1, 30):
        x[:, t] = 0.6 * x[:, t - 1] + 0.8 * x[:, t]
    loading, baseline = np.r_[3.5, np.full(9, 0.3)], np.r_[-4.5, np.full(9, -2.0)]
    counts = rng.poisson(np.exp(x[..., None] * loading + baseline)).reshape(60, 30, 20)
    model = lz.poisson_lds(counts, 1, np.repeat([0, 1], 10), observation=observation)
    problem = current_recipe(model).problem
    guesses = [Fit(*first_guess(problem, rng)) for _ in range(3)]
    assert np.ptp([ascended(LogEvidence(problem), guess, 0.1).height for guess in guesses]) < 3.0


def test_a_climb_gives_up_on_a_goal_that_is_out_of_reach():
    problem = current_recipe(rivals(3)).problem
    evidence, guess = LogEvidence(problem), Fit(*first_guess(problem))
    top = ascended(evidence, guess, 0.01)
    assert ascended(evidence, guess, 0.01, top.height + 100).stages < top.stages
    assert ascended(evidence, guess, 0.01, top.height - 5).height == top.height


@pytest.mark.parametrize(("times_large", "climbs"), [(6, 5), (100, 2)])
def test_em_makes_fewer_climbs_on_a_large_recording(times_large, climbs, monkeypatch):
    model = rivals()
    monkeypatch.setattr(
        modes, "_LARGE", current_recipe(model).problem.data.counts.size / times_large
    )
    assert lz.mode_summary(lz.fit(model, "em", **SHORT))["n_starts"].sum() == climbs


@pytest.mark.parametrize("rate", [30, 300, 3000])
def test_climbs_find_the_dynamics_when_counts_are_large(rate):
    spikes = lz.datasets.simulate_spikes(1, 12, 1, 400, rate=rate, random_seed=1)
    problem = current_recipe(lz.poisson_lds(spikes.counts, 1)).problem
    fit = ascended(LogEvidence(problem), Fit(*first_guess(problem)), 0.3)
    truth = spikes.latents.ravel()
    assert abs(fit.state.dynamics[0, 0] - np.corrcoef(truth[1:], truth[:-1])[0, 1]) < 0.05


def test_em_does_not_inflate_the_latents_to_evade_the_loadings_prior():
    counts = lz.datasets.simulate_spikes(1, 80, 2, 30, 6, random_seed=0).counts
    latents = lz.fit(lz.poisson_lds(counts, 2), "em", **SHORT)["posterior"]["latents"]
    assert latents.std() < 3.0


def test_a_search_whose_climbs_all_fail_says_so(monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(modes, "ascended", fail)
    with pytest.warns(lz.ModeWarning, match="search for the posterior's modes failed"):
        idata = lz.fit(rivals(), **SHORT)
    assert lz.mode_summary(idata)["n_starts"].tolist() == [0]
