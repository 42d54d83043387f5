"""Inferred clusters: exactness on tiny problems, and what a user gets on larger ones."""

import itertools
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import gammaln, softmax
from sklearn.metrics import adjusted_rand_score

import latentzoo as lz
from harness import GewekeFailure, Graph, assert_conditional, assert_passes_geweke
from latentzoo.models.poisson.clusters import partitions
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.poisson.clusters import background, sketch, split_merge
from latentzoo.samplers.poisson.clusters.neuron_moves import move_neurons
from latentzoo.samplers.poisson.clusters.path_proposal import PathProposal
from latentzoo.samplers.poisson.reference import Reference
from poisson_cases import OPTIONS, PRIOR, arguments

FIRM = replace(
    PRIOR,
    baseline_mean=0.8,
    loading_var=0.25,
    concentration=3.0,
    coupling_prob=0.4,
    uncoupled_var=0.004,
)
COUNTS = np.array([[0, 1, 5, 2], [1, 0, 6, np.nan], [5, 4, 1, 3], [7, 5, 0, 1]])
SHORT = {"draws": 100, "tune": 100, "chains": 2, "random_seed": 0, "progressbar": False}
short_chains = pytest.mark.filterwarnings(
    "ignore:The chains disagree. R-hat", "ignore:The draws of", "ignore:A trajectory diverged"
)


def tiny(noise="diagonal", clusters="infer", latents=2, options=(), prior=FIRM):
    counts = np.split(COUNTS, 2) if options else COUNTS
    settings = arguments(options, (2, 2), prior) | ({"evoked": True} if options else {})
    return lz.poisson_lds(counts, latents, clusters, noise, max_clusters=3, **settings)


def empty_slots(graph, state):
    """The prior density of what belongs to empty slots, and of the unused diagonal of `coupled`."""
    mixture, prior = graph.spec.mixture, graph.spec.prior
    empty = ~np.isin(np.arange(3), state["cluster"])
    unused = np.append(empty.repeat(2), [False] * graph.spec.n_shared).astype(bool)
    links = stats.bernoulli.logpmf(state["coupled"], 0.4)[
        empty | empty[:, None] | np.eye(3, dtype=bool)
    ]
    dynamics = stats.norm.logpdf(
        state["dynamics"],
        prior.dynamics_mean * np.eye(len(unused)),
        np.sqrt(mixture.variances(state["coupled"] > 0)),
    )
    total = links.sum() + dynamics[unused | unused[:, None]].sum()
    for name, variance in (("drift", prior.drift_var), ("initial_mean", prior.initial_mean_var)):
        total += stats.norm.logpdf(state[name][unused], 0, np.sqrt(variance)).sum()
    blocks = state["process_cov"][unused if state["process_cov"].ndim == 1 else empty]
    total += sum(
        stats.invwishart.logpdf(
            b, prior.process_df, prior.process_scale * np.eye(len(np.atleast_1d(b)))
        )
        for b in blocks
    )
    if "evoked_latent" in state:
        through = state["evoked_latent"][..., unused]
        total += stats.norm.logpdf(through, 0, np.sqrt(prior.evoked_latent_var)).sum()
    sd = np.sqrt(np.where(mixture.whole.data.first, prior.initial_var, 1.0))[:, None]
    return total + stats.norm.logpdf(state["latents"][:, unused], 0, sd).sum()


@pytest.mark.parametrize(
    ("noise", "clusters", "options"),
    [("diagonal", "infer", ()), ("block", ["a", "infer", "infer", "infer"], OPTIONS)],
)
def test_the_density_of_the_occupied_clusters_is_the_graphs(noise, clusters, options):
    graph = Graph(tiny(noise, clusters, options=options))
    mixture, states = graph.spec.mixture, [graph.draw_state() for _ in range(25)]
    assert {len(set(state["cluster"])) for state in states} == {1, 2, 3}
    gaps = [
        graph.logp(s) - mixture.log_density(mixture.occupied(s)) - empty_slots(graph, s)
        for s in states
    ]
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-7)

    def couplings(state):
        odds = np.where(np.eye(3), np.log(0.4 / 0.6), mixture.coupling_odds(state["dynamics"]))
        return (state["coupled"] * odds).sum()

    assert_conditional(graph, ["coupled"], couplings)
    draws = {name: np.array([[state[name] for state in states]]) for name in graph.names}
    aligned = graph.spec.align(draws, 1)
    assert not np.array_equal(aligned["cluster"], draws["cluster"])
    for t, state in enumerate(states):
        assert graph.logp({k: a[0, t] for k, a in aligned.items()}) == pytest.approx(
            graph.logp(state)
        )


def evidence(labels, rng, draws=300_000):
    """The likelihood of `COUNTS` under a partition, averaged over the prior by plain simulation."""
    k = d = max(labels) + 1
    slab = (rng.random((draws, k, k)) < FIRM.coupling_prob) | np.eye(k, dtype=bool)
    sd = np.sqrt(np.where(slab, FIRM.dynamics_var, FIRM.uncoupled_var))
    dynamics, drift = (
        rng.normal(FIRM.dynamics_mean * np.eye(d), sd),
        rng.normal(0, FIRM.drift_var**0.5, (draws, d)),
    )
    noise = np.sqrt(FIRM.process_scale / rng.chisquare(FIRM.process_df, (draws, d)))
    baseline, loading = (
        rng.normal(0.8, FIRM.baseline_var**0.5, (draws, 4)),
        rng.normal(0, 0.5, (draws, 4)),
    )
    x, total = rng.normal(0, (FIRM.initial_mean_var + FIRM.initial_var) ** 0.5, (draws, d)), 0.0
    for row in COUNTS:
        log_rate = baseline + x[:, labels] * loading
        total = total + np.nansum(row * log_rate - np.exp(log_rate), axis=1)
        x = np.einsum("sab,sb->sa", dynamics, x) + rng.normal(drift, noise)
    return np.exp(total).mean(), np.exp(total).std() / np.sqrt(draws)


@pytest.fixture
def mild_screen(monkeypatch):
    """It lets more proposals through, and is as much a test of undoing it."""
    monkeypatch.setattr(split_merge, "_log_screen", lambda gain: -0.4 * (gain < 0))


@pytest.mark.slow
def test_partitions_are_visited_as_enumeration_says(mild_screen):
    every = [
        z
        for z in itertools.product(range(3), repeat=4)
        if all(z[i] <= max(z[:i], default=-1) + 1 for i in range(4))
    ]
    rng = np.random.default_rng(0)
    means, errors = np.transpose([evidence(list(z), rng) for z in every])
    # With unit weights, the Dirichlet gives each labelling the product of its sizes' factorials.
    priors = [gammaln(np.bincount(z) + 1).sum() + np.log([3, 6, 6][max(z)]) for z in every]
    exact = softmax(np.log(means) + priors)
    sampler = current_recipe(tiny(latents=1)).sampler("gibbs")
    chain = sampler.chain(sampler.start(rng), rng, 0)
    visits, accepted = [], 0
    for _ in range(2500):
        for _ in range(3):
            chain.now, changed = sampler.split_merge(rng, chain.now)
            accepted += changed
        labels = chain.sweep(False)["cluster"]
        visits.append(
            [np.array_equal(labels[:, None] == labels, np.equal.outer(z, z)) for z in every]
        )
    assert accepted > 300
    sizes = np.array([max(z) for z in every])
    for chosen in [*np.eye(len(every), dtype=bool)[exact > 0.01], *(sizes == k for k in range(3))]:
        seen = np.array(visits)[None, :, chosen].sum(axis=-1) * 1.0
        error = np.hypot(
            az.mcse(seen, method="mean"), np.linalg.norm((exact * errors / means)[chosen])
        )
        assert abs(seen.mean() - exact[chosen].sum()) < 4 * error, (
            chosen,
            seen.mean(),
            exact[chosen].sum(),
            error,
        )


def test_the_path_proposal_knows_its_own_density():
    counts = lz.datasets.simulate_spikes(1, 4, n_bins=12, rate=5.0, random_seed=0).counts
    whole = current_recipe(lz.poisson_lds(counts, 2, "infer", "block")).mixture.whole
    proposal, rng = PathProposal(whole, np.arange(4), 2), np.random.default_rng(0)
    paths, gauges = map(np.array, zip(*(proposal.draw(rng) for _ in range(30_000)), strict=True))
    # Given the gauge, whitened paths are standard normal.
    white = [
        gauge.ravel() @ proposal._given_path(x)[0] - proposal.target.ravel()
        for x, gauge in zip(paths[:400], gauges, strict=False)
    ]
    assert stats.kstest(np.ravel(white), "norm").pvalue > 1e-3
    # Averaging one over the gauge's density within a ball gives the ball's volume.
    offsets = np.abs(gauges * proposal.size)  # eight balls, by sign and order
    inside = np.any(
        [
            np.linalg.norm(offsets - c, axis=(1, 2)) < 0.6
            for c in (np.eye(2, 3), np.eye(2, 3)[::-1])
        ],
        axis=0,
    )
    weights = np.zeros(len(gauges))
    weights[inside] = [np.exp(-proposal._log_gauge(gauge)) for gauge in gauges[inside]]
    volume = 8 * np.pi**3 / 6 * (0.6 / proposal.size) ** 6
    assert abs(weights.mean() - volume) < 4 * stats.sem(weights) < 0.6 * volume


def only_neurons(chain):
    for _ in range(3):
        chain.now = move_neurons(chain.rng, chain.mixture, chain.now)[0]
    chain.update_couplings()


def whole_sweep(chain):
    for _ in range(2):
        chain.now = chain.split_merge(chain.rng, chain.now)[0]
    chain.sweep(False)


@pytest.fixture
def rough_fits(monkeypatch):
    """Any fit that depends on the counts alone makes a valid proposal, so the roughest will do."""
    for module in (background, sketch):
        monkeypatch.setattr(module, "_STEPS", 1)
    monkeypatch.setattr(sketch, "_STARTS", 1)


def assert_moves_pass_geweke(update, options, latents=2, chains=None, **wrong_prior):
    model, sampled = (
        tiny("block", ["a", "infer", "infer", "infer"], latents, options, prior)
        for prior in (FIRM, replace(FIRM, **wrong_prior))
    )
    first = current_recipe(sampled).sampler("gibbs")
    typical = first.fixed.reference

    def transition(spec, state, rng):
        sampler = spec.sampler("gibbs")
        sampler.background = first.background  # nor need a fit be of these counts
        sampler.fixed.reference = Reference.at(sampler.fixed.problem, typical.state, typical.x)
        if update is only_neurons:
            sampler.split_merge = None
        else:
            sampler.split_merge.iterations = 0
        chain = sampler.chain(state, rng, 0)
        update(chain)
        return chain.named()

    chains = chains or (800 if options else 1500)
    assert_passes_geweke(model, transition, sampled=sampled, chains=chains, rounds=1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), OPTIONS], ids=["plain", "all"])
@pytest.mark.parametrize("update", [only_neurons, whole_sweep])
def test_moves_pass_geweke(update, options, rough_fits):
    assert_moves_pass_geweke(update, options)


@pytest.mark.slow
def test_geweke_fails_under_a_wrong_prior_on_couplings(rough_fits):
    with pytest.raises(GewekeFailure):
        assert_moves_pass_geweke(whole_sweep, (), coupling_prob=0.6)


def assert_splits_and_merges_pass_geweke(**wrong_prior):
    """With two latents for each cluster, so few counts let hardly any of them through."""
    accepted = []

    def update(chain):
        for _ in range(6):
            chain.now, changed = chain.split_merge(chain.rng, chain.now)
            accepted.append(changed)

    assert_moves_pass_geweke(update, (), latents=1, chains=700, **wrong_prior)
    assert sum(accepted) > 100


@pytest.mark.slow
def test_splits_and_merges_pass_geweke(rough_fits, mild_screen):
    assert_splits_and_merges_pass_geweke()


@pytest.mark.slow
def test_geweke_fails_under_a_wrong_prior_on_partitions(rough_fits, mild_screen):
    with pytest.raises(GewekeFailure):
        assert_splits_and_merges_pass_geweke(concentration=0.3)


def test_summaries_ignore_the_numbering():
    labels = np.array([[0, 0, 1, 1], [2, 2, 0, 0], [1, 1, 1, 0], [1, 1, 2, 2]])
    probability = partitions.together(labels)
    np.testing.assert_allclose(probability, np.mean(labels[:, None] == labels[:, :, None], axis=0))
    wrong = np.abs((labels[:, None] == labels[:, :, None]) - probability).sum(axis=(1, 2)) / 2
    np.testing.assert_allclose(partitions.disagreement(labels, probability), wrong)
    assert adjusted_rand_score(partitions.representative(labels), labels[0]) == 1
    assert partitions.chain_gap(labels.reshape(2, 2, 4)) == 0.5


@pytest.fixture(scope="module")
def spikes():
    return lz.datasets.simulate_spikes(
        3, 6, n_bins=700, coupling=0.2, equal_tuning=True, random_seed=0
    )


@pytest.fixture(scope="module")
def fitted(spikes):
    with pytest.warns(lz.ConvergenceWarning, match="R-hat|worth only|diverged"):
        return lz.fit(lz.poisson_lds(spikes.counts[:600], 2, "infer"), **SHORT)


def test_clusters_are_found_and_the_result_stands_alone(spikes, fitted, tmp_path):
    fitted.to_netcdf(tmp_path / "clusters.nc")
    idata = az.from_netcdf(tmp_path / "clusters.nc")
    summary = lz.cluster_summary(idata)
    assert adjusted_rand_score(summary["partition"], spikes.clusters) == 1
    assert summary["count_probability"].idxmax() == 3
    assert idata.posterior["cluster"].dtype.kind == "i"
    first, second = summary["partition"].to_numpy()[[0, 6]]
    table = lz.coupling(idata)
    assert table["strength"].idxmax() == table["p_coupled"].idxmax() == (first, second)
    new = spikes.counts[600:]
    assert (
        np.corrcoef(np.log(lz.predict(idata, new)).values.ravel(), spikes.log_rates[600:].ravel())[
            0, 1
        ]
        > 0.8
    )
    with pytest.warns(lz.ResidualWarning):
        single = lz.fit(lz.poisson_lds(spikes.counts[:600], 2), "em", progressbar=False)
    assert lz.score(idata, new) > lz.score(single, new)
    assert lz.co_smoothing(idata, new, [0, 6, 12]) > 0
    assert lz.forecast(idata, steps=2)["rate"].shape == (2, 18)
    assert len(lz.plot.co_clustering(idata, spikes.clusters).legends) == 1
    assert len(lz.plot.trajectories(idata).axes) == 3
    for plot in (lz.plot.raster, lz.plot.coupling):
        assert plot(idata).axes


def test_chains_that_disagree_are_reported(spikes, fitted):
    labels = fitted.posterior["cluster"].to_numpy().copy()
    spec = current_recipe(lz.poisson_lds(spikes.counts[:600], 2, "infer"))
    assert spec.review_chains({"cluster": labels}) is None
    start = xr.DataTree.from_dict({"posterior": fitted.posterior.to_dataset().copy(deep=True)})
    start.posterior["cluster"][1] = 0
    with pytest.warns(lz.ConvergenceWarning) as caught:
        idata = lz.fit(spec.build(), start=start, **SHORT | {"tune": 0, "draws": 8})
    assert any("disagree on the partition" in str(warning.message) for warning in caught)
    assert not idata.attrs["converged"]


@short_chains
def test_given_labels_stay_and_attract_their_fellows(spikes):
    given = ["V1", "V1", *["infer"] * 15, "M1"]
    idata = lz.fit(
        lz.poisson_lds(spikes.counts, 2, given), **SHORT | {"chains": 1, "tune": 50, "draws": 50}
    )
    assert (
        lz.cluster_summary(idata)["partition"].values.tolist()
        == ["V1"] * 6 + ["new1"] * 6 + ["M1"] * 6
    )


@short_chains
@pytest.mark.parametrize(("clusters", "start"), [(1, None), (1, [0, 1] * 6), (2, [0] * 12)])
def test_splits_and_merges_reach_the_right_number(clusters, start):
    made = lz.datasets.simulate_spikes(
        clusters, 12 // clusters, n_bins=600, equal_tuning=True, random_seed=1
    )
    model = lz.poisson_lds(made.counts, 2, "infer", initial_clusters=start)
    summary = lz.cluster_summary(lz.fit(model, **SHORT | {"chains": 1, "draws": 50}))
    assert adjusted_rand_score(summary["partition"], made.clusters) == 1


@pytest.mark.interpreted
def test_pymc_uses_the_step():
    with tiny() as model:
        raw = pm.sample(
            20, tune=10, chains=1, random_seed=0, quiet=True, compute_convergence_checks=False
        )
    assert "splits_and_merges" in raw.sample_stats
    assert lz.cluster_summary(lz.align(raw, model))["co_clustering"].shape == (4, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process_noise": "full"}, "with full noise"),
        ({"max_clusters": 1}, "`max_clusters` is 1"),
        ({"max_clusters": 2, "initial_clusters": [0, 1, 2, 2]}, "needs 3 clusters"),
        ({"clusters": None, "max_clusters": 3}, 'need `clusters="infer"`'),
        ({"clusters": None, "prior": FIRM}, 'only `clusters="infer"` uses'),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        lz.poisson_lds(COUNTS, 1, **{"clusters": "infer"} | options)
