"""The prior of the Poisson LDS."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from latentzoo.models.common.checks import finite_array, positive_number, probability
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.clusters.mixture import ClusterPrior
from latentzoo.samplers.poisson.layout import Layout
from latentzoo.samplers.poisson.records import Prior

_OPTION_FIELDS = {
    'clusters="infer"': ClusterPrior._fields,
    "n_shared": ("shared_loading_var",),
    "covariates": ("coef_var",),
    "evoked": ("evoked_terms", "evoked_df", "evoked_scale", "evoked_latent_var"),
    'observation="negative_binomial"': ("dispersion_median", "dispersion_spread"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonPrior:
    """The prior of `poisson_lds`. Fields left as None take the defaults given here.

    Parameters
    ----------
    baseline_mean : float or array_like, optional
        Prior mean of each neuron's baseline, in log spikes per bin at the covariates' mean: the
        log of its mean count.
    baseline_var : float, optional
        Prior variance of the baselines: 4.
    loading_var : float, optional
        Of each loading, around zero: ``0.5 / n_latents``.
    dynamics_mean, dynamics_var : float, optional
        Each entry of ``dynamics`` is normal around ``dynamics_mean`` times the identity: 0.9 and
        0.0625.
    drift_var : float, optional
        Of each entry of ``drift``, around zero: 0.25, or 1e-8 with `evoked`.
    process_df, process_scale : float, optional
        Each block of the process noise is inverse Wishart with these degrees of freedom and this
        multiple of the identity as its scale: the block's dimension, and 0.003.
    initial_mean_var : float, optional
        Of each entry of ``initial_mean``, around zero: 1, or 1e-4 with `evoked`.
    initial_var : float, optional
        The known variance of a trial's first latents around ``initial_mean``: 1.
    concentration : float, optional
        With inferred clusters, the labels' weights are Dirichlet with this total: 1.
    coupling_prob, uncoupled_var : float, optional
        With inferred clusters, one drives another with probability 0.1. Otherwise that block of
        ``dynamics`` has variance 1e-4 in place of `dynamics_var`.
    shared_loading_var : float, optional
        Of each loading on a shared latent: ``0.5 / n_shared``.
    coef_var : float, optional
        Of each ``coef`` times its covariate's standard deviation: 0.25.
    evoked_terms : int, optional
        How many cosines make up an evoked response: 40, or one fewer than the longest trial's bins.
    evoked_df, evoked_scale : float, optional
        The weights of cosine ``k`` share a variance, which is inverse gamma with shape
        ``evoked_df / 2`` and scale ``evoked_scale / (2 k^2)``: 1 and 0.01.
    evoked_latent_var : float, optional
        Cosine ``k`` also acts through the loadings, by weights of this variance over ``k``: 0.5.
    dispersion_median, dispersion_spread : float, optional
        Each dispersion is log-normal with this median, and this standard deviation of its log:
        0.1 and 1.5.

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(n_bins=100, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, 2, prior=lz.PoissonPrior(dynamics_var=0.01))
    """

    baseline_mean: ArrayLike | None = None
    baseline_var: float | None = None
    loading_var: float | None = None
    dynamics_mean: float | None = None
    dynamics_var: float | None = None
    drift_var: float | None = None
    process_df: float | None = None
    process_scale: float | None = None
    initial_mean_var: float | None = None
    initial_var: float | None = None
    concentration: float | None = None
    coupling_prob: float | None = None
    uncoupled_var: float | None = None
    shared_loading_var: float | None = None
    coef_var: float | None = None
    evoked_terms: int | None = None
    evoked_df: float | None = None
    evoked_scale: float | None = None
    evoked_latent_var: float | None = None
    dispersion_median: float | None = None
    dispersion_spread: float | None = None


def _reference(process_noise: str, block: int) -> PoissonPrior:
    diagonal = process_noise == "diagonal"
    return PoissonPrior(
        baseline_mean=0.0,
        baseline_var=0.01,
        loading_var=0.01,
        dynamics_mean=1.0,
        dynamics_var=0.25,
        drift_var=0.25,
        process_df=4.0 if diagonal else block + 2.0,
        process_scale=4e-4 if diagonal else 1e-4,
        initial_mean_var=100.0,
        initial_var=1.0,
    )


def _defaults(counts: Array, layout: Layout, evoked: bool) -> Prior:
    # Half a spike keeps the baseline of a silent neuron finite.
    mean_count = (np.nansum(counts, axis=0) + 0.5) / (~np.isnan(counts)).sum(axis=0)
    # Latents with a mean time course of their own would compete with the evoked response, and
    # would bend their coupling to imitate it.
    return Prior(
        baseline_mean=np.log(mean_count),
        baseline_var=4.0,
        loading_var=0.5 / layout.p,
        dynamics_mean=0.9,
        dynamics_var=0.0625,
        drift_var=1e-8 if evoked else 0.25,
        process_df=float(layout.noise_sizes[0]),
        process_scale=0.003,
        initial_mean_var=1e-4 if evoked else 1.0,
        initial_var=1.0,
        shared_loading_var=0.5 / max(layout.q, 1),
        coef_var=0.25,
        evoked_df=1.0,
        evoked_scale=0.01,
        evoked_latent_var=0.5,
        dispersion_median=0.1,
        dispersion_spread=1.5,
    )


def require_used(prior: Any, options: dict[str, bool]) -> None:
    """Refuse fields that belong to an option that the model does not have."""
    for option, names in _OPTION_FIELDS.items():
        stated = [name for name in names if getattr(prior, name, None) is not None]
        if stated and not options[option]:
            raise ValueError(
                f"`prior` sets {sorted(stated)}, which only `{option}` uses. Leave them out."
            )


def resolve_prior(
    prior: PoissonPrior | str | None, counts: Array, layout: Layout, evoked: bool
) -> Prior:
    """Check a prior and complete it."""
    process_noise, block = layout.process_noise, int(layout.noise_sizes[0])
    if isinstance(prior, str) and prior == "reference":
        prior = _reference(process_noise, block)
    if not (prior is None or isinstance(prior, PoissonPrior)):
        raise TypeError(f'`prior` is {prior!r}. Pass a `PoissonPrior`, None, or "reference".')
    values = _defaults(counts, layout, evoked)._asdict()
    for name, value in vars(prior or PoissonPrior()).items():
        if value is None or name not in values:
            continue
        if not name.endswith("_mean"):
            values[name] = positive_number(value, f"prior.{name}")
            continue
        array, shape = finite_array(value, f"prior.{name}"), np.shape(values[name])
        if array.shape not in {(), shape}:
            each = ", or one for each neuron" if shape else ""
            raise ValueError(f"`prior.{name}` has shape {array.shape}. Pass a number{each}.")
        values[name] = np.full(shape, array) if shape else float(array)
    if values["process_df"] <= block - 1:
        raise ValueError(
            f"`prior.process_df` is {values['process_df']:g}, which makes the prior improper. With "
            f"{process_noise} noise in dimension {block} it must be above {block - 1}."
        )
    return Prior(**values)


def resolve_cluster_prior(prior: PoissonPrior | str | None) -> ClusterPrior:
    """Check and complete the fields that only inferred clusters use."""
    checked = {}
    for name in ClusterPrior._fields:
        if (value := getattr(prior, name, None)) is not None:
            check = probability if name == "coupling_prob" else positive_number
            checked[name] = check(value, f"prior.{name}")
    return ClusterPrior(1.0, 0.1, 1e-4)._replace(**checked)
