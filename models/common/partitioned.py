"""Any PyMC model, given as a function of one partition."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import ConvergenceWarning, listing, warn
from latentzoo.models.common.table import as_labels
from latentzoo.samplers.ep.model_sites import LaplaceSite, Locals, NutsSite
from latentzoo.samplers.ep.prior import first_factor
from latentzoo.samplers.ep.problem import Partitioned, Setup
from latentzoo.samplers.ep.site_graph import Batched, Description, Variable
from latentzoo.samplers.kernels.dense import Array


def _labelled(name: str, variable: Variable, draws: Array) -> xr.DataArray:
    dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(variable.dims)]
    sizes = zip(dims, variable.labels, variable.shape, strict=True)
    coords = {
        dim: np.arange(n) if labels is None else as_labels(labels) for dim, labels, n in sizes
    }
    return xr.DataArray(draws, coords, ["chain", "draw", *dims])


def _gathered(
    name: str, parts: Mapping[Any, xr.DataArray], everywhere: bool, site_dim: str
) -> dict[str, xr.DataArray]:
    """Join the sites' versions of a local variable in the plainest way that is unambiguous."""
    arrays, first = list(parts.values()), next(iter(parts.values()))
    if everywhere and all(a.dims == first.dims for a in arrays):
        differing = [d for d in first.dims[2:] if not all(a[d].equals(first[d]) for a in arrays)]
        if not differing:
            if len(arrays) == 1 or all(np.array_equal(a, first) for a in arrays):
                return {name: first}  # a function of the shared variables alone
            stacked = xr.concat(arrays, pd.Index(as_labels(parts), name=site_dim))
            return {name: stacked.transpose("chain", "draw", ...)}
        if len(differing) == 1:
            joined = xr.concat(arrays, dim := differing[0])
            if not joined.get_index(dim).is_unique:
                labels = [
                    f"{site}:{label}" for site, a in parts.items() for label in a.get_index(dim)
                ]
                joined = joined.assign_coords({dim: labels})
            return {name: joined}
    return {
        f"{name}_site{site}": a.rename({dim: f"{dim}_site{site}" for dim in a.dims[2:]})
        for site, a in parts.items()
    }


class PartitionedModel(Partitioned):
    """The user's `site_model` on each of their partitions."""

    def __init__(
        self,
        site_model: Callable[[Any], Any],
        partitions: Mapping[Any, Any],
        shared: Sequence[str],
        moments: str,
        site_draws: int,
        target_accept: float,
    ) -> None:
        kind: Any = (
            partial(NutsSite, site_draws, target_accept) if moments == "nuts" else LaplaceSite
        )
        self.factory, self.partitions, self.moments = (
            partial(kind, site_model, shared),
            partitions,
            moments,
        )
        self.default_tolerance = 0.03 if moments == "nuts" else 1e-3

    def _require_alike(self, descriptions: list[Description], probes: Array) -> Array:
        """Return the log prior at the probes, which every site must agree on."""
        labels, first = list(self.partitions), descriptions[0]
        values = self._graph(probes)
        for label, other in zip(labels[1:], descriptions[1:], strict=True):
            where = f"in site {label!r}"
            for name, variable in first.shared.items():
                theirs = other.shared.get(name)
                if theirs is None or theirs.shape != variable.shape:
                    raise ValueError(
                        f"The shared `{name}` has shape {variable.shape} in site {labels[0]!r} but "
                        f"{theirs and theirs.shape} {where}. Give it one shape everywhere, or take "
                        "it out of `shared` if it belongs to a site's own groups."
                    )
                if theirs.labels != variable.labels:
                    raise ValueError(
                        f"The shared `{name}` has other coordinates {where} than in site "
                        f"{labels[0]!r}. Give every site the same labels in the same order."
                    )
            same = other.parameters == first.parameters
            if not same or not all(
                np.allclose(theirs, ours, 1e-9, 0.0, equal_nan=True)
                for theirs, ours in zip(Batched(*other.graph)(probes), values, strict=True)
            ):
                raise ValueError(
                    f"The shared variables have another prior {where} than in site {labels[0]!r}. "
                    "Do not scale their prior to a partition's own data."
                )
        for name, value in first.lone_potentials.items() if len(labels) > 1 else ():
            if all(np.array_equal(d.lone_potentials.get(name, ()), value) for d in descriptions):
                warn(
                    f"The potential `{name}` is the same in every site, and counts once for each. "
                    "If it is part of the prior, add its name to `shared`.",
                    UserWarning,
                )
        return values[0]

    def setup(self, descriptions: list[Description]) -> Setup:
        self._first = first = descriptions[0]
        self._graph, d = Batched(*first.graph), len(first.start)
        prior = self._require_alike(
            descriptions, first.start + np.random.default_rng(0).standard_normal((4, d))
        )

        def log_prior(points: Array) -> Array:
            return self._graph(points)[0]

        factors = np.zeros((len(descriptions) + 1, d, d + 1))
        factors[-1] = first_factor(log_prior, first.start)
        return Setup(
            first.parameters,
            log_prior,
            factors,
            np.append(prior, [each.fingerprint for each in descriptions]),
        )

    def named(self, shared: Array, local: list[Locals]) -> xr.Dataset:
        values = self._graph(shared.reshape(-1, shared.shape[-1]))[1:]
        arrays = {
            name: _labelled(
                name, variable, np.array(value).reshape(*shared.shape[:2], *variable.shape)
            )
            for (name, variable), value in zip(self._first.shared.items(), values, strict=True)
        }
        sites = dict(zip(self.partitions, local, strict=True))
        if slow := [label for label, site in sites.items() if site.effective < 0.025]:
            warn(
                f"NUTS mixed slowly in site {listing(slow)}: under one draw in 40 is effective. "
                "Give local variables a non-centred form, or raise `site_draws` and `draws`.",
                ConvergenceWarning,
            )
        variables = [
            *self._first.shared.values(),
            *(v for site in local for v, _ in site.variables.values()),
        ]
        taken = {
            *arrays,
            *(dim for v in variables for dim in v.dims),
            *(name for site in local for name in site.variables),
        }
        site_dim = "ep_site" if "site" in taken else "site"
        for name in dict.fromkeys(name for site in local for name in site.variables):
            parts = {
                k: _labelled(name, *s.variables[name])
                for k, s in sites.items()
                if name in s.variables
            }
            arrays |= _gathered(name, parts, len(parts) == len(sites), site_dim)
        numbering = {"chain": np.arange(shared.shape[0]), "draw": np.arange(shared.shape[1])}
        return xr.Dataset(arrays).assign_coords(numbering)
