"""Each remedy that `fit` names, in a warning or an error, is followed here and must run."""

import ast
import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import latentzoo as lz
from fmri_cases import EVENTS, scans
from latentzoo.models.common.specification import FAMILIES
from latentzoo.models.common.storage import specification_of
from latentzoo.models.gpfa import specification as gpfa
from latentzoo.samplers.drivers import memory
from latentzoo.samplers.graph import current_recipe
from linear_cases import quick_fit, simulate

pytestmark = [pytest.mark.interpreted, pytest.mark.filterwarnings("ignore")]
SAVED = Path(__file__).parents[1] / "saved" / "format2"
SHORT = {"draws": 10, "tune": 10, "chains": 2, "cores": 1}
DATA = simulate(60, 6, 2)


def told(model, method="gibbs", **options):
    """Fit briefly; return the result or None, and all that was said."""
    idata, said = None, []
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            idata = quick_fit(model, method, **SHORT | options)
        except (ValueError, TypeError, MemoryError, FloatingPointError) as error:
            said.append(str(error))
    return idata, [*said, *(str(warning.message) for warning in caught)]


def advice(cause, model, method="gibbs", **options):
    """Return the message that gives this cause."""
    said = told(model, method, **options)[1]
    found = [message for message in said if re.search(cause, message)]
    assert found, said
    return found[0]


def keywords(message):
    """Return the arguments that a message spells out, such as ``noise_order=8``."""
    pairs = re.findall(r"`(\w+)=([^`]+)`", message)
    return {name: ast.literal_eval(value) for name, value in pairs}


def cures(cause, model, method="gibbs", **options):
    """Whether a fit runs, and no longer gives this cause."""
    idata, said = told(model, method, **options)
    assert idata is not None, said
    return not any(re.search(cause, message) for message in said)


def runs(model, method="gibbs", **options):
    return cures("^$", model, method, **options)


def funnel(with_line):
    """Nothing has an update for the effects, so they go to NUTS, which diverges."""
    with pm.Model() as model:
        pm.Laplace("effect", 0, pt.exp(pm.Laplace("log_spread", 0, 3)), shape=2)
        if with_line:
            pm.Normal("y", pm.Normal("level", shape=6), observed=DATA[:5])
    return model


def line():
    with pm.Model() as model:
        mean = pm.Normal("level") + pm.Normal("slope") * DATA[:, 0]
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=DATA[:, 1])
    return model


def model_of(name):
    if name == "hand-written":
        return line()
    return specification_of(az.from_netcdf(SAVED / f"{name}.nc")).build()


@pytest.fixture
def acceptance_rates(monkeypatch):
    """What each NUTS step was told to aim at. All of them report a divergence."""
    rates, start, step = [], pm.NUTS.__init__, pm.NUTS.astep

    def starting(self, *arguments, **options):
        start(self, *arguments, **options | {"max_treedepth": 2, "early_max_treedepth": 2})
        rates.append(self.target_accept)

    def diverging(self, point):
        point, (statistics,) = step(self, point)
        return point, [statistics | {"diverging": True}]

    monkeypatch.setattr(pm.NUTS, "__init__", starting)
    monkeypatch.setattr(pm.NUTS, "astep", diverging)
    return rates


@pytest.mark.parametrize(
    ("method", "with_line", "checkpoint"),
    [("gibbs", True, False), ("gibbs", True, True), ("gibbs", False, False), ("nuts", True, False)],
)
def test_a_higher_target_accept_reaches_nuts(
    method, with_line, checkpoint, acceptance_rates, tmp_path
):
    options = {}
    for attempt in range(3):
        options |= {"checkpoint": tmp_path / f"{attempt}.npz"} if checkpoint else {}
        message = advice("diverged", funnel(with_line), method, **options)
        assert acceptance_rates[-1] == options.get("target_accept", acceptance_rates[-1])
        options |= keywords(message)
        assert acceptance_rates[-1] < options["target_accept"] < 1
        assert ("new `checkpoint`" in message) == checkpoint


def test_target_accept_is_checked_and_reaches_the_steps(acceptance_rates):
    lz.gibbs_steps(funnel(True), target_accept=0.97)
    assert acceptance_rates == [0.97]
    assert runs(line(), target_accept=0.97)
    assert advice("between 0 and 1", line(), target_accept=95)
    assert advice(r"no argument \['target_accept'\]", model_of("linear"), target_accept=0.9)


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("name", ["linear", "hand-written"])
def test_a_longer_run(name, checkpoint, tmp_path):
    options = {"checkpoint": tmp_path / "run.npz"} if checkpoint else {}
    message = advice("R-hat|worth only", model_of(name), **options)
    named = re.findall(r"`(\w+)`", message)
    assert named == ["draws", "thin", "tune", *["checkpoint"] * checkpoint]
    assert runs(model_of(name), draws=20, **options)
    options |= {"checkpoint": tmp_path / "new.npz"} if checkpoint else {}
    assert runs(model_of(name), draws=20, thin=2, tune=20, **options)
    assert advice("too few to check.*Raise `draws`", model_of(name), draws=4)


@pytest.mark.parametrize("name", [*FAMILIES, "hand-written"])
def test_the_point_estimate_that_is_offered_for_lack_of_memory(name):
    model = model_of(name)
    message = advice("would need", model, draws=10**12)
    if "method" in keywords(message):
        assert runs(model, max_iterations=2, **keywords(message))
    else:
        assert not current_recipe(model).optimising_methods


def test_a_lower_latent_budget_is_offered_only_where_it_helps(monkeypatch):
    model = lz.factor_analysis(simulate(2000, 3, 1), 1)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(available=2e5))
    assert "`latent_budget`" in advice("would need", model)
    assert cures("would need", model, latent_budget=5e4)
    assert "`latent_budget`" not in advice("would need", model, "nuts")
    assert "`latent_budget`" not in advice("would need", line(), draws=10**6)


def test_a_higher_latent_budget():
    with lz.factor_analysis(DATA, 2) as model:
        pm.Deterministic("first", model["latents"][0, 0])
    assert "Raise `latent_budget`" in advice("left out", model, latent_budget=1e3)
    assert cures("left out", model, latent_budget=1e6)


@pytest.mark.parametrize("name", [*FAMILIES, "hand-written"])
def test_an_optimiser_goes_on_from_where_it_stopped(name):
    model = model_of(name)
    offered = re.findall(r"'(\w+)'", advice("Choose from", model, "no such method"))
    for method in {"icm", "em", "ml"}.intersection(offered):
        options = {"max_iterations": 1, "n_starts": 1, "tolerance": 1e-300}
        stopped, said = told(model, method, **options)
        assert stopped.attrs["converged"] or "continue with `start=`" in " ".join(said)
        assert runs(model, method, start=stopped, **options | {"max_iterations": 2})
    for method in {"gibbs", "laplace"}.intersection(offered):
        assert runs(model, method, draws=2, tune=0, chains=1)


@pytest.mark.slow
def test_more_rounds_less_damping_or_fewer_sites():
    model, cause = model_of("varying_intercept"), "EP has not converged"
    message = advice(cause, model, "ep", sites=3, max_iterations=1)
    assert re.findall(r"`(\w+)`", message) == ["tolerance", "max_iterations", "damping"]
    assert cures(cause, model, "ep", sites=2, max_iterations=100, damping=0.8)
    rounds = told(model, "ep", sites=2, damping=1e-3, max_iterations=201)[0].ep_history["round"]
    assert len(rounds) == 201


def test_arguments_of_another_method(tmp_path):
    message = advice("is for Gibbs", line(), "icm", checkpoint=tmp_path / "run.npz")
    assert "`start=`" in message
    assert runs(line(), "icm", start=told(line(), "icm")[0])
    message = advice("no argument", line(), nuts_sampler="pymc")
    assert runs(line(), nuts_sampler="pymc", chains=1, **keywords(message.split("only")[1]))


def test_a_checkpoint_that_is_refused(tmp_path):
    path = tmp_path / "run.npz"
    assert runs(line(), checkpoint=path)
    assert "Raise it" in advice("already has 10 draws", line(), checkpoint=path, draws=9)
    assert runs(line(), checkpoint=path, draws=11)
    assert "delete the file" in advice("other `tune`", line(), checkpoint=path, tune=5, draws=11)
    path.unlink()
    assert runs(line(), checkpoint=path, tune=5)


@pytest.mark.parametrize("edit", ["own variable", "potential"])
def test_an_edited_model(edit):
    with lz.factor_analysis(DATA[:10], 1) as model:
        if edit == "potential":
            pm.Potential("pull", -abs(model["coef"]).sum())
        else:
            pm.Laplace("own", 0, 1)
    message = advice("edited after|variables of your own", model, "em")
    assert runs(model, draws=3, tune=3, chains=1, **keywords(message))
    raw = pm.sample(3, tune=3, chains=1, step=lz.gibbs_steps(model), model=model, quiet=True)
    assert "loading" in raw.posterior
    assert "pm.find_MAP" in advice("needs the conditional mode", model, "icm")
    assert pm.find_MAP(model=model, progressbar=False, maxeval=3)


def test_a_model_that_nuts_would_sample_faster():
    with pm.Model() as model:
        pm.Poisson(
            "y", pt.exp(pm.Normal("effect", pm.Normal("level"), shape=3)), observed=[1, 2, 3]
        )
    assert runs(model, chains=1, **keywords(advice("Only 1 of 4", model, chains=1)))
    assert lz.describe_updates(model)["kind"].str.contains("left because").any()


def test_var_names_that_leave_too_much_out():
    model = model_of("varying_intercept")
    assert "Add them, or call" in advice("leaves out", model, "nuts", var_names=["slope"])
    assert runs(model, "nuts", chains=1, var_names=[rv.name for rv in model.free_RVs])
    with model:
        raw = pm.sample(3, tune=3, chains=1, quiet=True, nuts_sampler="pymc", var_names=["slope"])
    assert list(raw.posterior) == ["slope"]


def test_new_data_of_another_length():
    model = lz.regression(DATA[:, :2], DATA[:, 2])
    model["data"].set_value(DATA[:20, :2])
    assert "coords={'obs': ...}" in advice("now has shape", model)
    new = {"data": DATA[:20, :2], "covariates": DATA[:20, 2:3]}
    pm.set_data(new, model=model, coords={"obs": range(20)})
    assert runs(model)


def test_a_start_with_no_density():
    def model(**options):
        with pm.Model() as made:
            pm.Uniform("y", 0, pm.Exponential("top", 1, **options), observed=[50.0])
        return made

    assert "`initval`" in advice("no finite log density", model())
    assert runs(model(initval=60.0))


@pytest.mark.parametrize(
    ("cause", "before", "after"),
    [
        ("flat priors", pm.Flat, pm.Normal),
        ("collinear", lambda name: pm.Normal(name, 0, 1e18), pm.Normal),
    ],
)
def test_terms_that_repeat_each_other(cause, before, after):
    def model(prior):
        with pm.Model() as made:
            pm.Normal("y", (prior("first") + prior("second")) * DATA[:, 0], observed=DATA[:, 1])
        return made

    assert advice(cause, model(before), draws=2, tune=0, chains=1)
    assert advice("singular", model(before), check=False)
    assert cures(f"{cause}|singular", model(after))


def test_scales_at_zero():
    def model(prior, *settings):
        with pm.Model() as made:
            effect = pm.Normal("effect", 0, prior("spread", *settings), shape=4)
            pm.Normal("y", effect, observed=[0.3, -0.2, 0.1, 0.0])
        return made

    cause = "went to zero"
    assert runs(model(pm.HalfNormal), **keywords(advice(cause, model(pm.HalfNormal), "icm")))
    assert cures(cause, model(pm.LogNormal), "icm")
    assert "pm.HalfNormal" in advice("floating point", model(pm.Gamma, 1e-3, 1e-3), tune=300)
    assert cures("floating point", model(pm.HalfNormal), tune=300)


def _heywood():
    target = np.array([[1, 0.7, 0.7], [0.7, 1, 0.4], [0.7, 0.4, 1]])
    return lz.factor_analysis(np.random.default_rng(0).multivariate_normal([0] * 3, target, 900), 1)


def _bold(**options):
    bold = lz.datasets.simulate_bold(8, 2, 150, 1, 2.0, peaks=(5, 5), random_seed=0).bold[0]
    return lz.hemodynamic_gpfa(bold, options.pop("n_latents", 1), 2.0, "canonical", **options)


DRIFT = np.linspace(-3, 3, 120)


def _drifting(longest=20.0, **options):
    bold = np.outer(DRIFT, [1.0, 2, -1, 1]) + 0.3 * np.random.default_rng(0).normal(size=(120, 4))
    prior = lz.GpfaPrior(max_timescale=longest)
    return lz.hemodynamic_gpfa(bold, 1, 2.0, "canonical", noise_order=0, prior=prior, **options)


def _alike_groups(**options):
    rng = np.random.default_rng(0)
    return lz.varying_intercept(*rng.normal(size=(2, 200)), np.arange(200) % 40, **options)


def _flat_walk(**options):
    return lz.regression(
        np.random.default_rng(0).normal(size=(40, 2)), None, varying="random_walk", **options
    )


def _spikes(n_bins=40, trials=40, left_out=None, **options):
    made = lz.datasets.simulate_spikes(2, 15, 2, n_bins, trials, random_seed=3, **left_out or {})
    return lz.poisson_lds(made.counts, 2, made.clusters, **options)


@pytest.mark.parametrize(
    ("cause", "model", "method"),
    [
        ("no maximum", lambda: lz.regression(lz.datasets.rabbits().data[:4], None), "ml"),
        ("Heywood", _heywood, "ml"),
        ("`intercept_sd` has collapsed", _alike_groups, "icm"),
        ("steps have collapsed", _flat_walk, "icm"),
        ("process noise has collapsed", lambda: _spikes(trials=4), "icm"),
        ("timescales have run", _drifting, "icm"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_method_for_a_degenerate_mode(cause, model, method):
    message = advice(cause, model(), method, max_iterations=200, n_starts=1)
    assert "fewer latents" not in message  # there is one at most, where that could be said
    assert cures(cause, model(), max_iterations=20, **keywords(message))


def test_a_prior_for_a_degenerate_mode():
    firm = lz.LinearPrior(step_df=1e4, step_scale=100.0)
    assert cures("collapsed", _flat_walk(prior=firm), "icm", max_iterations=200, n_starts=1)
    data, cause = simulate(500, 8, 3), "latents reproduce"
    assert "stronger prior on the noise" in advice(cause, lz.factor_analysis(data, 3), "icm")
    firm = lz.LinearPrior(noise_df=2000.0, noise_scale=1000.0)
    assert cures(cause, lz.factor_analysis(data, 3, prior=firm), "icm")
    assert cures(cause, lz.factor_analysis(data, 3))


def test_the_default_prior_for_groups_that_do_not_differ():
    cause, options = "may not differ at all", {"draws": 2000, "thin": 5}
    assert "default prior" in advice(cause, _alike_groups(prior="vague"), **options)
    assert cures(cause, _alike_groups(), **options)


def test_a_higher_noise_order_is_one_that_the_builder_takes(monkeypatch):
    options = {"n_starts": 1, "max_iterations": 20}
    model = _bold(noise_order=0)
    assert runs(_bold(**keywords(advice("not white", model, "em", **options))), "em", **options)
    assert runs(_bold(n_latents=2), "em", **options)
    monkeypatch.setattr(gpfa, "HIGHEST_ORDER", 2)
    assert keywords(advice("not white", model, "em", **options)) == {"noise_order": 2}
    monkeypatch.setattr(gpfa, "HIGHEST_ORDER", 0)
    assert not keywords(advice("not white", model, "em", **options))


def test_longer_timescales_or_confounds_for_a_drift():
    assert "max_timescale" in advice("press against", _drifting(), "em", n_starts=1)
    assert runs(_drifting(400.0), "em", n_starts=1, max_iterations=5)
    assert cures("press against", _drifting(confounds=DRIFT), "em", n_starts=1)


def test_another_range_for_the_peak():
    def model(values, events, peak=None):
        prior = None if peak is None else lz.FmriPrior(peak=peak)
        return lz.fmri_activation(values, events, 2.0, prior=prior)

    assert "widen" in advice("edge of", model(scans(late=6), EVENTS, (3, 6)), "icm")
    assert cures("edge of", model(scans(late=6), EVENTS, (3, 14)), "icm")
    regular = pd.DataFrame({"onset": np.arange(0.0, 240, 20), "duration": 10.0})
    values = scans(events=regular.assign(trial_type="face"), late=5)
    assert "Narrow" in advice("reverses", model(values, regular), "icm")
    assert cures("reverses", model(values, regular, (8, 12)), "icm")


@pytest.mark.parametrize(
    ("cause", "left_out"),
    [
        ("locked to the trials", {"evoked": 0.3}),
        ("overdispersed", {"dispersion": 0.3}),
        ("clusters share", {"n_shared": 2}),
    ],
)
def test_the_option_that_the_residuals_call_for(cause, left_out):
    message = advice(cause, _spikes(left_out=left_out), "em")
    options = keywords(message) or {re.search(r"Pass `(\w+)`", message)[1]: 2}
    assert cures(cause, _spikes(left_out=left_out, **options), "em", max_iterations=10)


def test_dummies_for_conditions_that_differ_in_level():
    made, cause = lz.datasets.simulate_spikes(1, 15, 1, 30, 60, random_seed=0), "differ in their"
    conditions = np.array(["left", "up"] * 30)
    lifted = made.log_rates + 1.5 * (conditions == "up")[:, None, None] * made.loading[:, 0]
    counts = np.random.default_rng(0).poisson(np.exp(lifted))
    message = advice(cause, lz.poisson_lds(counts, 1, evoked=conditions), "em")
    call = re.search(r"`(pandas[^`]+)`", message)[1]
    dummies = eval(call, {"pandas": pd, "conditions": conditions})
    assert cures(cause, lz.poisson_lds(counts, 1, evoked=conditions, covariates=dummies), "em")


def test_more_room_or_known_labels_for_clusters():
    made = lz.datasets.simulate_spikes(3, 4, 1, 300, equal_tuning=True, random_seed=0)

    def model(clusters="infer", most=2):
        return lz.poisson_lds(made.counts, 1, clusters, max_clusters=most)

    assert "Raise `max_clusters`" in advice("are in use", model(), chains=1)
    assert cures("are in use", model(most=8), chains=1)
    idata = told(model(["a", "a", *["infer"] * 10], 8))[0]
    assert lz.cluster_summary(idata.sel(chain=[1]))["partition"][0] == "a"


@pytest.mark.parametrize("kind", ["student", "autoregressive"])
def test_another_law_or_fewer_sources(kind):
    cause, model = "do not tell apart", lz.source_separation(DATA, 2, sources=kind)
    idata, said = told(model, tune=100, draws=50)  # the verdict needs draws of the posterior
    message = next(message for message in said if cause in message)
    assert not lz.source_summary(idata)["identified"].any()
    assert np.isfinite(lz.score(idata.sel(chain=[1])))
    assert runs(lz.source_separation(DATA, 2, **keywords(message)))
    assert cures(cause, lz.source_separation(DATA, 1, sources=kind))


def test_a_start_from_another_model_is_left_out():
    model = lz.regression(DATA[:, :2], None, row_correlation="intraclass")
    start = told(model)[0]
    start.posterior["rho"][:] = -0.9
    assert "leave `start` out" in advice("needs it between", model, start=start)
    assert "same model" in advice("`start`", line(), start=start)
    assert runs(model, start=told(model)[0])
