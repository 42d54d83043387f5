"""A result entry by entry, as ArviZ's leave-one-out checks of predictions need it."""

import numpy as np
import pymc as pm
import xarray as xr

from latentzoo.models.common.checks import checked_seed
from latentzoo.models.common.specification import OBSERVED, Specification
from latentzoo.models.common.storage import chain_draws, labelled, saved_specification
from latentzoo.samplers.drivers.memory import require_memory
from latentzoo.samplers.kernels.dense import Array


def _given_the_latents(spec: Specification, idata: xr.DataTree, seed: int) -> tuple[Array, Array]:
    """Return each entry's log likelihood and replicas, from the graph."""
    model, draws = spec.build(), chain_draws(idata, spec, latents=True)
    if model[OBSERVED].owner.op.ndim_supp or any(rv.name not in draws for rv in model.free_RVs):
        raise ValueError(
            "`idata` has noise that links its entries, or lacks some draws of its latents. Use "
            "`az.loo` after `lz.add_log_likelihood`, or fit again with a larger `latent_budget`."
        )
    named = {name: (("chain", "draw", *spec.dims()[name]), array) for name, array in draws.items()}
    tree = xr.DataTree.from_dict({"posterior": labelled(spec, named)})
    density = pm.compute_log_likelihood(
        tree, model=model, extend_inferencedata=False, progressbar=False
    )
    replicas = pm.sample_posterior_predictive(tree, model, random_seed=seed, progressbar=False)
    return density[OBSERVED].to_numpy(), replicas["posterior_predictive"][OBSERVED].to_numpy()


def by_entry(
    idata: xr.DataTree, *, random_seed: int | np.random.Generator | None = None
) -> xr.DataTree:
    """Lay a result out for `az.loo_pit`, `az.loo_metrics` and their plots.

    These want one log likelihood and one replica for each observed number, in a flat vector, where
    `add_log_likelihood` gives a term for each row or trial. In a linear model without options each
    entry is judged given the rest of its row, with the latents integrated out. In the others it is
    judged given the latents, so heed ArviZ's warnings about Pareto's k.

    Parameters
    ----------
    idata : DataTree
        Draws from `fit`. It is not changed.
    random_seed : int or numpy.random.Generator, optional
        For the replicas.

    Returns
    -------
    DataTree
        The ``posterior``, with ``observed_data``, ``log_likelihood`` and ``posterior_predictive``
        along ``entry``, whose coordinates are ``obs`` and ``channel``. Gaps are left out.

    Examples
    --------
    >>> import arviz as az, latentzoo as lz
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, n_factors=2)
    >>> entries = lz.by_entry(lz.fit(model, random_seed=1, progressbar=False), random_seed=1)
    >>> az.loo_pit(entries)["observations"].shape
    (720,)
    """
    spec, seed = saved_specification(idata), checked_seed(random_seed)
    values, posterior = spec.table.values, idata["posterior"].to_dataset()
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    require_memory(
        48.0 * values.size * shape[0] * shape[1], "Terms for each entry", "Use fewer draws."
    )
    if moments := spec.entry_moments(chain_draws(idata, spec)):
        mean, sd = moments
        density = -0.5 * (((values - mean) / sd) ** 2 + np.log(2 * np.pi * sd**2))
        replicas = np.random.default_rng(seed).normal(mean, sd)
    else:
        density, replicas = _given_the_latents(spec, idata, seed)
    rows, columns = np.nonzero(~np.isnan(values))
    labels = {
        "obs": ("entry", spec.table.obs[rows]),
        "channel": ("entry", spec.table.columns[columns]),
    }
    numbering = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}

    def group(array: Array, dims: dict[str, Array]) -> xr.Dataset:
        coords = labels | dims | {"entry": np.arange(len(rows))}
        return xr.Dataset({OBSERVED: ((*dims, "entry"), array[..., rows, columns])}, coords)

    groups = {"log_likelihood": group(density, numbering), "observed_data": group(values, {})}
    groups |= {"posterior": posterior, "posterior_predictive": group(replicas, numbering)}
    return xr.DataTree.from_dict(groups)
