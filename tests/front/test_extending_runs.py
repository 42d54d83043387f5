"""A fit goes on until it has converged, and says why; and it reports divergences."""

from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.signal import lfilter

import latentzoo as lz
from latentzoo.diagnostics import diagnose
from latentzoo.models.common.specification import FAMILIES
from latentzoo.runs import engines
from latentzoo.samplers.base import DIVERGING, Sampler
from latentzoo.samplers.drivers.records import Store
from latentzoo.samplers.linear.sweeps import LinearSampler
from latentzoo.samplers.moves.hamiltonian import Hamiltonian, trajectories
from linear_cases import quick_fit
from run_cases import RATINGS, after, assert_same, model_of, press_ctrl_c

unconverged = pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")


@pytest.fixture
def slow_model(monkeypatch):
    """Five factors, whose warm-up may not ask for the sweeps that they need."""
    monkeypatch.setattr(LinearSampler, "max_thin", property(lambda _: 1, lambda *_: None))
    monkeypatch.setattr(LinearSampler, "default_thin", property(lambda _: 1, lambda *_: None))
    return lz.factor_analysis(RATINGS, 5)


def test_a_default_fit_goes_on_until_it_has_converged_and_says_why(slow_model, monkeypatch):
    labels, progress = [], engines.progress

    @contextmanager
    def recorded(label, *rest):
        labels.append(label)
        with progress(label, *rest) as report:
            yield report

    monkeypatch.setattr(engines, "progress", recorded)
    idata = quick_fit(slow_model, align=False)
    doublings = idata.attrs["extended"]
    assert idata.attrs["converged"]
    assert idata.attrs["thin"] == 2**doublings > 1
    assert len(labels) == 1 + doublings
    assert all("R-hat is" in label or "effective draws" in label for label in labels[1:])
    with pytest.warns(lz.ConvergenceWarning, match="Raise `draws`"):
        short = quick_fit(slow_model, align=False, extend=0)
    early = short.posterior["loading"][:, :: 2**doublings].to_numpy()
    assert idata.posterior.sizes["draw"] == 1000
    assert np.array_equal(idata.posterior["loading"][:, : early.shape[1]], early)


@pytest.mark.parametrize(
    ("options", "doublings"),
    [({"draws": 999}, 0), ({"thin": 1}, 0), ({"draws": 201, "thin": 1, "extend": 2}, 2)],
)
def test_only_a_default_fit_extends_unasked(slow_model, options, doublings):
    with pytest.warns(lz.ConvergenceWarning, match="`extend`" if doublings else "`draws`"):
        idata = quick_fit(slow_model, **options)
    assert (idata.attrs["extended"], idata.attrs["thin"]) == (doublings, 2**doublings)


@unconverged
@pytest.mark.parametrize("name", ["$x_{{e{}}}$", "rate [/s] {}", "/eeg/{}"])
def test_the_reason_is_shown_whatever_the_names(name, capsys):
    model = lz.factor_analysis(RATINGS.rename(columns=name.format), 5)
    idata = quick_fit(model, draws=101, thin=1, extend=1, progressbar=True)
    shown = " ".join(capsys.readouterr().err.split())
    assert idata.attrs["extended"] == 1
    assert any(name.format(column) in shown for column in RATINGS)
    assert "doubled (1 of at most 1)" in shown


def test_extend_is_checked(slow_model):
    with pytest.raises(ValueError, match="`extend` is -1"):
        quick_fit(slow_model, extend=-1)
    with pytest.raises(TypeError, match="`extend` is for Gibbs"):
        quick_fit(slow_model, "em", extend=1)


@unconverged
@pytest.mark.filterwarnings("ignore:The latents would exceed")
def test_an_interrupted_extension_keeps_its_count_and_resumes(slow_model, tmp_path):
    options = {"draws": 300, "tune": 0, "chains": 2, "align": False, "latent_budget": 3.3e5}
    whole, path = quick_fit(slow_model, extend=2, **options), tmp_path / "run.npz"
    first = quick_fit(slow_model, extend=0, checkpoint=path, **options)
    with after(0, press_ctrl_c), pytest.warns(UserWarning, match="Interrupted"):
        partial = quick_fit(slow_model, extend=2, checkpoint=path, **options)
    assert 300 - partial.attrs["latent_stride"] < partial.posterior.sizes["draw"] <= 300
    assert partial.posterior["loading"][:, :3].equals(first.posterior["loading"][:, :3])
    assert (partial.attrs["thin"], partial.attrs["extended"]) == (1, 0)
    resumed = quick_fit(slow_model, extend=2, checkpoint=path, **options)
    assert_same(resumed, whole)
    assert resumed.thinned_posterior.equals(whole.thinned_posterior)


class Counter(Sampler):
    shapes, updates, start, chain = {"time": (), "latents": ()}, (), None, None


@pytest.mark.parametrize("stride", [1, 2, 3, 7])
@pytest.mark.parametrize("draws", [12, 13, 17])
def test_thinned_variables_stay_in_line_at_every_point_of_a_doubling(draws, stride):
    def times(first, values):
        kept = np.arange(first, first + len(values)) % stride == 0
        return {"time": values, "latents": values[kept], DIVERGING: values == 3}

    half = -(-draws // 2)
    for count in range(half, draws + 1):
        store = Store(Counter(), 1, draws, stride)
        store.write(0, 0, times(0, np.arange(draws)))
        halved = store.halved()
        assert halved.arrays[DIVERGING].sum() == 1  # though its own draw was dropped
        halved.write(0, half, times(half, 100 + np.arange(count - half)))
        made = store.continued(halved, count)
        new, lost = count - half, draws - made["time"].shape[1]
        assert 0 <= lost <= min(stride - 1, new + 1)
        assert (np.diff(made["time"]) > 0).all()
        assert (made["time"] >= 100).sum() == new or (new < stride and not lost)
        assert np.array_equal(made["latents"], made["time"][:, ::stride])


def two_modes():
    """The sign of the root is free, and the data keep it far from zero."""
    with pm.Model() as model:
        root = pm.Normal("root", 0.5, 2.0)
        pm.Normal("y", root**2 + pm.Normal("level", 0, 0.1), 0.2, observed=[4.1, 3.9, 4.0])
    return model


@pytest.mark.interpreted
def test_chains_in_different_modes_stop_early_and_say_so():
    ends = {"root": [[-2.0], [2.0]], "level": [[0.0], [0.0]]}
    start = xr.Dataset({name: (("chain", "draw"), value) for name, value in ends.items()})
    options = {"draws": 300, "tune": 100, "chains": 2, "cores": 1, "extend": 3}
    with pytest.warns(lz.ConvergenceWarning, match="different modes.*root.*stopped"):
        idata = quick_fit(two_modes(), start=xr.DataTree.from_dict({"posterior": start}), **options)
    assert (idata.attrs["extended"], idata.attrs["converged"]) == (0, 0)


@pytest.mark.parametrize("memory", [30, 300, 3000])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_slow_chains_in_one_mode_are_seldom_taken_for_several_modes(memory, noise):
    rng, rho, mistakes = np.random.default_rng(0), 1 - 2 / memory, 0
    for _ in range(10):
        shocks = rng.normal(size=(4, 1000, 30))
        shocks[:, 1:] *= np.sqrt(1 - rho**2)
        draws = lfilter([1], [1, -rho], shocks, axis=1) + noise * rng.normal(size=shocks.shape)
        found = diagnose(xr.Dataset({"x": (("chain", "draw", "entry"), draws)}))
        mistakes += found.modes_at is not None
    assert mistakes <= (memory > 1000)  # eight times as long would not mend those either


@pytest.mark.parametrize("width", [0.0, 0.1, 1.0])
def test_settled_chains_far_apart_are_in_different_modes(width):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 30))
    draws[2, :, 7] = 5.0 + width * draws[2, :, 7]
    found = diagnose(xr.Dataset({"x": (("chain", "draw", "entry"), draws)}))
    assert (found.modes_at, found.time_may_help(8)) == ("x[7]", False)


@unconverged
@pytest.mark.interpreted
def test_nuts_is_extended_on_request():
    with pm.Model() as model:
        pm.Laplace("x", 0, 1)
    options = {"draws": 101, "tune": 20, "chains": 2, "cores": 1, "nuts_sampler": "pymc"}
    long, short = quick_fit(model, "nuts", extend=1, **options), quick_fit(model, "nuts", **options)
    assert (long.attrs["extended"], short.attrs["extended"]) == (1, 0)
    assert long.posterior["draw"].equals(short.posterior["draw"])
    assert np.array_equal(long.posterior["x"][:, :50], short.posterior["x"][:, 1::2])


def blind():
    return lz.source_separation(RATINGS.iloc[:, :4], 2, sources="student")


WITH_TRAJECTORIES = ["poisson_lds", "poisson_clusters", "hemodynamic_gpfa", "blind"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*FAMILIES, "blind"])
def test_every_family_reports_its_divergences(name, monkeypatch):
    model, options = blind() if name == "blind" else model_of(name), {"tune": 0, "thin": 3}
    options |= {"draws": 8, "chains": 1}
    calls = iter(range(10**6))
    monkeypatch.setattr(trajectories, "_diverges", lambda gain: (gain == gain) & (next(calls) == 0))
    idata = quick_fit(model, **options)
    diverging = idata.sample_stats[DIVERGING].to_numpy()
    assert diverging.dtype == bool
    assert diverging.tolist() == [[name in WITH_TRAJECTORIES] + [False] * 7]
    assert ("diverged in 1 of 8" in idata.attrs["warnings"]) == (name in WITH_TRAJECTORIES)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WITH_TRAJECTORIES)
def test_target_accept_reaches_every_hamiltonian_move(name, monkeypatch):
    targets, move = set(), Hamiltonian.__call__
    monkeypatch.setattr(
        Hamiltonian, "__call__", lambda self, *a: targets.add(self.step.target) or move(self, *a)
    )
    model = blind() if name == "blind" else model_of(name)
    quick_fit(model, draws=1, tune=2, chains=1, target_accept=0.93)
    assert targets == {0.93}
