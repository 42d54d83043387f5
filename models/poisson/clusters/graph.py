"""The variables that unknown clusters add to the Poisson LDS's graph."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from latentzoo.samplers.poisson.clusters.mixture import Mixture


def _add_labels(mixture: Mixture) -> Any:
    """Add categorical labels whose Dirichlet weights are integrated out."""
    given, slots = mixture.given, mixture.whole.clusters
    known = np.bincount(given[given >= 0], minlength=slots)

    def draw(weights: Any, fixed: Any, size: Any) -> Any:
        labels = pm.Categorical.dist(pm.Dirichlet.dist(weights), size=len(given))
        return pt.where(fixed >= 0, fixed, labels)

    def logp(value: Any, weights: Any, fixed: Any) -> Any:
        counts = (pt.eq(value[:, None], np.arange(slots)) & (fixed < 0)[:, None]).sum(axis=0)
        density = (pt.gammaln(weights + counts) - pt.gammaln(weights)).sum()
        density += pt.gammaln(weights.sum()) - pt.gammaln(weights.sum() + counts.sum())
        valid = pt.where(fixed >= 0, pt.eq(value, fixed), (value >= 0) & (value < slots))
        return pt.where(valid.all(), density, -np.inf)

    return pm.CustomDist(
        "cluster",
        pt.as_tensor(mixture.weight + known),
        pt.as_tensor(given),
        dist=draw,
        logp=logp,
        support_point=lambda rv, size, weights, fixed: pt.maximum(fixed, 0),
        signature="(k),(n)->(n)",
        dtype="int64",
        class_name="DirichletCategorical",
        dims="channel",
    )


def add_cluster_variables(mixture: Mixture) -> tuple[Any, Any, Any]:
    """Return the (N, J p) membership, the dynamics' variances, and which latents are in use."""
    whole, prior = mixture.whole, mixture.prior
    slot = whole.block_of[: whole.own]
    membership = pt.eq(_add_labels(mixture)[:, None], slot)
    coupled = pm.Bernoulli(
        "coupled", np.float64(prior.coupling_prob), dims=("cluster_name", "cluster_name_bis")
    )
    slab = pt.eq(coupled[slot][:, slot], 1) | (slot[:, None] == slot)
    always = np.ones(whole.within.shape, dtype=bool)  # shared latents are coupled and in use
    slab = pt.as_tensor(always)[: whole.own, : whole.own].set(slab)
    in_use = pt.as_tensor(always[0])[: whole.own].set(membership.any(axis=0))
    variance = pt.where(slab, whole.prior.dynamics_var, np.float64(prior.uncoupled_var))
    return membership, variance, in_use
