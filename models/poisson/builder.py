"""The builder of the Poisson LDS."""

from typing import Any

import numpy as np
import pymc as pm

from latentzoo.models.common.checks import choice, listing, require_order, warn, whole_number
from latentzoo.models.common.screening import (
    OUTLYING_IF_HEAVY,
    screen_layout,
    screen_rates,
    screen_values,
)
from latentzoo.models.common.table import Table, series_table
from latentzoo.models.poisson.clusters.specification import ClusterSpecification
from latentzoo.models.poisson.conditions import read_evoked
from latentzoo.models.poisson.covariates import read_covariates
from latentzoo.models.poisson.inputs import KnownInputs
from latentzoo.models.poisson.labels import neuron_labels
from latentzoo.models.poisson.prior import (
    PoissonPrior,
    require_used,
    resolve_cluster_prior,
    resolve_prior,
)
from latentzoo.models.poisson.specification import SHARED, PoissonSpecification, require_counts
from latentzoo.samplers.drivers.memory import require_memory
from latentzoo.samplers.poisson.clusters.mixture import Labels
from latentzoo.samplers.poisson.layout import Layout


def _slots(given: Labels, names: np.ndarray, max_clusters: Any) -> np.ndarray:
    """Name every cluster that inference may use: the given ones, then new ones."""
    most = len(names) + int((given < 0).sum())
    if max_clusters is None:
        count = len(names) + int(np.clip((given < 0).sum() // 3 + 2, 8, 24))
    else:
        count = whole_number(max_clusters, "max_clusters", max(len(names), 2))
    if not len(names):
        return np.arange(min(count, most))
    fresh = [name for k in range(2 * most) if (name := f"new{k + 1}") not in names.astype(str)]
    return np.array([*names.astype(str), *fresh[: min(count, most) - len(names)]])


def _initial_slots(initial_clusters: Any, table: Table, given: Labels, slots: int) -> Labels:
    """Put each starting cluster in the slot of its given members, or else in a new one."""
    start = neuron_labels(initial_clusters, table, "initial_clusters")[0]
    placed, fresh = given.copy(), given.max() + 1
    for label in np.unique(start):
        members = start == label
        slot = given[members].max() if given[members].max() >= 0 else fresh
        placed[members & (given < 0)], fresh = slot, fresh + (slot == fresh)
    if fresh > slots:
        raise ValueError(
            f"`initial_clusters` needs {fresh} clusters. Raise `max_clusters`, now {slots}."
        )
    return placed


def poisson_lds(
    counts: Any,
    n_latents: int,
    clusters: Any = None,
    process_noise: str = "diagonal",
    *,
    prior: PoissonPrior | str | None = None,
    max_clusters: int | None = None,
    initial_clusters: Any = None,
    n_shared: int = 0,
    evoked: Any = False,
    covariates: Any = None,
    observation: str = "poisson",
) -> pm.Model:
    """Build a Poisson linear dynamical system, in which clusters of neurons drive one another.

    Each cluster has its own latents. All of them evolve together, as
    ``latents[t + 1] = dynamics latents[t] + drift + noise``, and a neuron's log rate is its
    ``baseline`` plus its ``loading`` times its own cluster's latents. Real recordings usually
    also need `n_shared` and `evoked`; `fit` warns if the residuals show it.

    Parameters
    ----------
    counts : array_like, DataFrame, DataArray or list
        Spikes per bin: (time, neuron), (trial, time, neuron), or a list of trials of any lengths.
        NaN means missing. `read_spikes` makes this from spike times.
    n_latents : int
        Latents for each cluster.
    clusters : array_like or "infer", optional
        One label for each neuron, such as its brain area. By default there is one cluster.
        "infer" makes the labels and their number part of the posterior; as the label of some
        neurons, it does so for those alone.
    process_noise : {"diagonal", "block", "full"}
        Whether the noise is independent, correlated within clusters, or correlated throughout.
    prior : PoissonPrior or "reference", optional
        The default is weak and centred on each neuron's mean count. "reference" is a tight preset
        for rates near one spike per bin.
    max_clusters : int, optional
        The most that may be inferred. The default allows about one for every three neurons, from
        8 to 24, beyond any given ones.
    initial_clusters : array_like, optional
        Labels from which inference starts. By default each chain searches for its own.
    n_shared : int
        Further latents, of the same linear system, on which every neuron loads.
    evoked : bool or array_like
        True gives each log rate a smooth mean that is locked to the trials' first bins. A label for
        each trial gives each condition its own, shrunk towards their mean.
    covariates : array_like, DataFrame, DataArray or list, optional
        Known inputs of the log rates. For each bin they are shaped like `counts`, or (trial, time)
        for a single one. For each trial they are (trial,) or (trial, covariate); make that a
        DataFrame if it has as many columns as a trial has bins.
    observation : {"poisson", "negative_binomial"}
        With the second, a count's variance is ``rate + dispersion * rate**2``.

    Returns
    -------
    pymc.Model
        With ``baseline`` (channel), ``loading`` (channel, component), ``dynamics``
        (latent, latent_bis; the column drives the row), ``drift``, ``initial_mean``,
        ``process_cov`` and ``latents`` (obs, latent), in which trials are stacked. Inferred
        clusters add ``cluster`` (channel), a position in ``cluster_name``, and ``coupled``.
        `n_shared` adds ``shared_loading``, and the last of ``latents``, which are also
        ``shared_latents``. `evoked` adds ``evoked`` (condition, time, channel), made of
        ``evoked_latent``, and ``evoked_weight`` with variances ``evoked_var``. `covariates` add
        ``coef`` (channel, covariate), and the negative binomial ``dispersion`` (channel).

    See Also
    --------
    coupling, activity_shares, mode_summary, cluster_summary, co_smoothing, forecast

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(n_bins=200, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, n_latents=2, clusters=spikes.clusters)
    >>> lz.fit(model, method="em", progressbar=False).posterior["dynamics"].shape
    (1, 1, 6, 6)
    """
    n_latents = whole_number(n_latents, "n_latents")
    choice(process_noise, "process_noise", ["diagonal", "block", "full"])
    n_shared = whole_number(n_shared, "n_shared", least=0)
    choice(observation, "observation", ["poisson", "negative_binomial"])
    table = series_table(counts, "counts")
    require_counts(table, "counts")
    screen_layout(table, "counts", is_series=True)
    screen_values(table, "counts", OUTLYING_IF_HEAVY, counts=True)
    screen_rates(table, "counts")
    labels, names = neuron_labels(clusters, table, "clusters")
    inferred = bool((labels < 0).any())
    size = n_latents * max(len(names), 2 * inferred) + n_shared
    require_memory(
        48.0 * len(table.values) * size**2 + 24.0 * (process_noise == "full") * size**4,
        f"{size:,} latents over {len(table.values):,} bins",
        "Lower `n_latents`, merge clusters, or use wider bins.",
    )
    if n_shared and SHARED in names.astype(str):
        raise ValueError(
            f"`clusters` has the label {SHARED!r}, which `n_shared` gives its latents. Rename it."
        )
    terms = getattr(prior, "evoked_terms", None)
    terms = None if terms is None else whole_number(terms, "prior.evoked_terms")
    inputs = KnownInputs(read_covariates(covariates, table), read_evoked(evoked, table, terms))
    used = {
        'clusters="infer"': inferred,
        "n_shared": n_shared > 0,
        "covariates": covariates is not None,
        "evoked": inputs.evoked is not None,
        'observation="negative_binomial"': observation != "poisson",
    }
    require_used(prior, used)
    if not inferred and (max_clusters is not None or initial_clusters is not None):
        raise ValueError(
            '`max_clusters` and `initial_clusters` need `clusters="infer"`. Leave them out.'
        )
    if inferred and (process_noise == "full" or len(labels) < 2):
        raise ValueError(
            '`clusters="infer"` needs at least two neurons, and `process_noise` "diagonal" or '
            '"block": '
            "with full noise one cluster can copy another's latents, so nothing would tell them "
            "apart."
        )
    layout = Layout(np.maximum(labels, 0), max(len(names), 1), n_latents, n_shared, process_noise)
    require_order(getattr(prior, "baseline_mean", None), table.columns, "prior.baseline_mean")
    resolved = resolve_prior(prior, table.values, layout, used["evoked"])
    active = np.bincount(labels * (not inferred), np.nansum(table.values, axis=0) > 0)
    if (active < n_latents).any():
        where = f" in cluster {listing(names[active < n_latents])}" if len(active) > 1 else ""
        warn(
            f"`n_latents` is {n_latents}, more than the neurons that fire{where}. The spare "
            "latents rest largely on the prior and may mix slowly. Consider fewer latents, or "
            "merging small clusters."
        )
    if max(table.lengths) == 1:
        warn(
            "`counts` has one bin in each trial, so the dynamics come from the prior alone. Check "
            "that its axes are (trial, time, neuron)."
        )
    options = (n_latents, process_noise, resolved, n_shared, observation, inputs)
    if not inferred:
        return PoissonSpecification(table, labels, names, *options).build()
    names = _slots(labels, names, max_clusters)
    initial = None
    if initial_clusters is not None:
        initial = _initial_slots(initial_clusters, table, labels, len(names))
    cluster_prior = resolve_cluster_prior(prior)
    return ClusterSpecification(table, labels, names, *options, cluster_prior, initial).build()
