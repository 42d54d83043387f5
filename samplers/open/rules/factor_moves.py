"""Loadings and noise with the latents integrated out.

Drawn in turn, loadings and latents take tens of sweeps to forget each other. Here those sweeps run
on the table's sums of products.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import Update
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.rules.blocks import Block
from latentzoo.samplers.open.rules.factor_sweeps import sweep_reduced, weights_of
from latentzoo.samplers.open.rules.factor_tables import FactorTable
from latentzoo.samplers.open.rules.moves import Claim, Move
from latentzoo.samplers.open.rules.scale_densities import COUNT, WEIGHTS, log_densities
from latentzoo.samplers.open.rules.scaling import Scaling

_MOST_REPEATS = 16
_OVERHEAD = 2e4  # of a sweep in Python, in multiplications


class FactorMove(Move):
    """Sweeps on the reduced table, and then the fresh draw of the latents that they need."""

    def __init__(self, table: FactorTable, latents: Block, others: Sequence[Move]) -> None:
        self.table, self.latents, self.reduced = table, latents, table.reduced
        self._coefficients = Block(table.layout)
        self._priors = [share for share in table.layout.shares if share.term is not table.term]
        solver, places = self._coefficients.solver, table.places
        self._slots, self._ranks = solver.slots(places, places), solver.rank[places]
        self.names = tuple(table.layout.spans)
        self.noise: Scaling | None = None
        for move in others:
            if isinstance(move, Scaling) and (found := move.as_noise_of(table.term, self.names)):
                self.noise, (entry, power) = move, found
                self.reduced = self.reduced._replace(scale_of=entry[table.sd_at], sd_power=power)
                break
        (p, k), size = self.reduced.fixed.shape, len(self.reduced.root)
        outer, each = self.reduced.rows * p * k + _OVERHEAD, (size + k) * p * k
        self.repeats = int(np.clip(outer // each, 2, _MOST_REPEATS))
        noise = () if self.noise is None else self.noise.description.variables
        kind = f"{self.repeats} sweeps on sums of products; {latents.description.kind}"
        self.description = Update("factors", self.names + noise + latents.names, kind)

    def replaces(self, move: Move) -> bool:
        """Whether another move has nothing left to do."""
        covers = len(self.table.places) == self.table.layout.size
        same_block = isinstance(move, Block) and move.names == self.names
        return move is self.latents or move is self.noise or (covers and same_block)

    def _flat(self, values: Values) -> Array:
        return np.concatenate([np.ravel(values.state[name]) for name in self.names])

    def _inputs(self, values: Values) -> tuple[Array, Array, tuple[Array, Array, int], Array]:
        """Return the coefficients, their prior, the noise's density and the channels' precision."""
        coef = self._flat(values)[self.table.places]
        precision, gradient = self._coefficients.system(values, self._priors)
        precision = precision[self._slots]
        prior = np.array([precision, gradient[self._ranks] + precision * coef])
        noise = np.empty((0, WEIGHTS)), np.empty(0), 0
        if self.noise is not None:
            powers, place = self.noise.powers, self.noise.powers.index(-2 * self.reduced.sd_power)
            noise = self.noise.table(values, self.table.term), np.array(powers, dtype=float), place
        return coef, prior, noise, np.ravel(values[self.table.term.sd])[self.table.sd_at] ** -2.0

    def _set(self, values: Values, coef: Array, log_multiple: Array) -> None:
        flat, layout = self._flat(values), self.table.layout
        flat[self.table.places] = coef
        for unknown in layout.unknowns:
            values.set(unknown.name, flat[layout.spans[unknown.name]].reshape(unknown.shape))
        if self.noise is not None:
            self.noise.multiply(values, np.exp(log_multiple))

    def draw(self, values: Values, rng: Generator, tuning: bool) -> None:
        coef, prior, noise, precision = self._inputs(values)
        noise[0][:, COUNT] += 1.0  # the Jacobian of the log
        u = np.zeros(len(noise[0]))
        if not sweep_reduced(rng, self.reduced, self.repeats, prior, noise, precision, coef, u):
            raise np.linalg.LinAlgError("Matrix is not positive definite.")
        self._set(values, coef, u)
        self.latents.draw(values, rng, tuning)

    def climb(self, values: Values) -> None:
        for move in (self.latents, self._coefficients, self.noise):
            if move is not None:
                move.climb(values)

    def parts(self) -> Sequence[Move]:
        return self.latents, self

    def claim(self, values: Values, rng: Generator) -> Claim:
        (coef, prior, (densities, powers, _), precision), reduced = (
            self._inputs(values),
            self.reduced,
        )

        def height(new: Array, u: Array) -> float:
            """Return the joint log density, with the latents at their mean."""
            log_densities(densities, powers, u, noise := np.empty(len(u)))
            shrink = np.exp(-reduced.sd_power * u[reduced.scale_of]) if len(u) else 1.0
            white = weights_of(reduced, new) * (np.sqrt(precision) * shrink)[:, None]
            known, loading = np.hsplit(white, [len(reduced.root)])
            residual = known @ reduced.root
            inner = np.eye(loading.shape[1]) + loading.T @ loading
            latents = -np.linalg.solve(inner, loading.T @ residual)
            squares = ((residual + loading @ latents) ** 2).sum() + (latents**2).sum()
            # From the present value, since a prior mean far from zero would cancel.
            log_prior = (new - coef) @ (prior[1] - prior[0] * (new + coef) / 2)
            return noise.sum() + log_prior - squares / 2

        self.latents.to_mean(values)
        before, new = dict(values.state), coef + rng.uniform(-0.5, 0.5, len(coef))
        u = rng.uniform(-0.5, 0.5, len(densities))
        log_densities(densities, powers, u, inside := np.empty(len(u)))
        u[~np.isfinite(inside)] = 0.0
        self._set(values, new, u)
        self.latents.to_mean(values)
        return Claim(before, dict(values.state), height(new, u) - height(coef, 0.0 * u))
