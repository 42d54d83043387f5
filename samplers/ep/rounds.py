"""The rounds of expectation propagation: damping, indefinite precisions and the stopping rule."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from latentzoo.samplers.base import State
from latentzoo.samplers.ep import gaussian
from latentzoo.samplers.ep.prior import LogPrior, matched_factor
from latentzoo.samplers.ep.site import Tilted
from latentzoo.samplers.kernels.dense import Array

_CUTS = 5  # halvings of the damping before a site is repaired
_ROUNDING = 1e-8


class Settings(NamedTuple):
    """How to iterate."""

    serial: bool
    damping: float
    tolerance: float
    max_iterations: int


@dataclass
class Progress:
    """The factors, the prior's last, and a record of each round so far."""

    factors: Array
    history: list[State] = field(default_factory=list)

    @property
    def approximation(self) -> Array:
        """The product of the factors."""
        return self.factors.sum(axis=0)

    def converged(self, tolerance: float) -> bool:
        """Whether changes are down to noise, and averaging has brought that below `tolerance`."""
        if not self.history or not self.history[-1]["error"] <= tolerance:
            return False
        needed = 2 if self.history[-1]["noise"] > 1e-3 * tolerance else 1
        return len(self.history) > needed and all(r["settled"] for r in self.history[-needed:])


def _sound(factors: Array, before: Array) -> bool:
    """Whether the product is proper and not abruptly wider, and no cavity is indefinite."""
    product = factors.sum(axis=0)
    if not gaussian.least_eigenvalue(product, before) > 0.01:
        return False
    return bool(gaussian.least_eigenvalue(product - factors[:-1], product).min() > -_ROUNDING)


def _update(factors: Array, targets: Mapping[int, Array], damping: float, record: State) -> None:
    """Move factors towards their targets: by less if need be, then repaired, or else not at all."""
    before, sites = factors.sum(axis=0), list(targets)
    wanted = np.array(list(targets.values()))
    for repair in (False, True):
        if repair:
            record["repaired"][sites] = gaussian.least_eigenvalue(wanted, before) < -_ROUNDING
            wanted = np.array([gaussian.without_negative_precision(w, before) for w in wanted])
        for step in damping * 0.5 ** np.arange(_CUTS + 1.0):
            trial = factors.copy()
            trial[sites] += step * (wanted - factors[sites])
            if _sound(trial, before):
                factors[:], record["damping"][sites] = trial, step
                return


def _next_damping(history: list[State], most: float, sites: int) -> float:
    """Halve the damping whenever changes grow, and average once they are mostly noise."""
    growing = sum(
        not now["settled"] and now["change"] > 0.95 * then["change"]
        for then, now in itertools.pairwise(history)
    )
    most = max(most * 0.5 ** int(growing), min(most, 0.2, 1.0 / sites))
    if not history or not history[-1]["noise"]:
        return most
    error, noise = history[-1]["error"] ** 2, history[-1]["noise"] ** 2
    return min(most, float(error / (error + noise)))


def one_round(
    progress: Progress,
    ask: Callable[[Mapping[int, Array]], Mapping[int, Tilted]],
    log_prior: LogPrior,
    settings: Settings,
) -> Progress:
    """Update every factor once. `ask` turns some sites' cavities into their tilted moments."""
    factors, count = progress.factors.copy(), len(progress.factors) - 1
    damping = _next_damping(progress.history, settings.damping, count)
    record = {name: np.zeros(count + 1) for name in ("damping", "repaired", "divergent")}
    targets, errors = np.empty_like(factors), []
    for batch in [[k] for k in range(count)] if settings.serial else [list(range(count))]:
        cavities = {k: factors.sum(axis=0) - factors[k] for k in batch}
        for k, tilted in sorted(ask(cavities).items()):
            targets[k], record["divergent"][k] = tilted.factor - cavities[k], tilted.divergent
            errors.append(tilted.errors)
        _update(factors, {k: targets[k] for k in batch}, damping, record)
    targets[-1] = matched_factor(log_prior, factors[:-1].sum(axis=0), factors.sum(axis=0))
    _update(factors, {count: targets[-1]}, 1.0, record)

    product, moves = factors.sum(axis=0), targets - progress.factors
    site_change = np.abs(gaussian.effect_on(moves, product)).max(axis=(1, 2))
    change = max(np.abs(gaussian.effect_on(moves.sum(axis=0), product)).max(), site_change.max())
    noise = np.sqrt((gaussian.effect_on(np.concatenate(errors), product) ** 2).sum(axis=0).max())
    chance = noise * (1.5 + np.sqrt(2.0 * np.log(product.size)))
    settled, error = change <= max(settings.tolerance, chance), max(change, noise)
    if settled and progress.history:
        step = record["damping"][:-1].min()
        error = np.hypot((1.0 - step) * min(progress.history[-1]["error"], error), step * noise)
    summary = {"change": change, "noise": noise, "error": error, "settled": settled}
    record |= {name: np.array(value, dtype=float) for name, value in summary.items()}
    record |= {"approximation": product, "site_change": site_change}
    record["least_precision"] = gaussian.least_eigenvalue(targets, product)
    return Progress(factors, [*progress.history, record])
