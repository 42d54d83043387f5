"""The joint conditional of the latents and the missing entries."""

import numpy as np
from numpy.random import Generator
from scipy import sparse

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.serial.gaussian import Gaussian, Term
from latentzoo.samplers.linear.serial.problem import SerialProblem
from latentzoo.samplers.moves.augmentation import student_weights


class Hidden:
    """The Gaussian of ``S``, row after row, followed by the missing entries."""

    def __init__(self, problem: SerialProblem, state: State, weights: Array | None = None) -> None:
        self.problem, n, p, q, m = problem, problem.n, problem.p, problem.q, problem.m
        coef, gaps = problem.coefficients(state), np.flatnonzero(problem.gaps)
        size, (row, inside) = n * m + len(gaps), (a[..., q:] for a in problem.reach)
        entry = np.broadcast_to(np.arange(n * p).reshape(n, p, 1), row.shape)
        values = np.concatenate([(coef[..., q:] * inside)[inside], -np.ones(len(gaps))])
        columns = np.concatenate([(row * m + np.arange(m))[inside], np.arange(n * m, size)])
        entries = np.append(entry[inside], gaps)
        mixing = sparse.csr_array((values, (entries, columns)), (n * p, size))
        known = (problem.design(None) * coef[..., :q]).sum(axis=-1)
        target = np.nan_to_num(problem.plain.data) - known
        rows = problem.rows(problem.options.noise_rows, state)
        self.terms = [Term(mixing, target, rows, problem.noise_blocks(state))]
        if m:
            self.terms.append(self._source_term(state, weights, size))
        self.row = np.append(np.repeat(np.arange(n), m), gaps // p)
        trial = problem.trials.of_row[self.row]
        self.gaussian = Gaussian(self.terms, self.row, trial) if size else None

    def _source_term(self, state: State, weights: Array | None, size: int) -> Term:
        problem, n, m = self.problem, self.problem.n, self.problem.m
        diagonals = {0: np.ones(n * m) if weights is None else np.sqrt(weights).ravel()}
        for lag, coef in enumerate(state["ar_coef"].T[: n - 1], 1) if "ar_coef" in state else ():
            diagonals[-lag * m] = -np.outer(problem.trials.position[lag:] >= lag, coef).ravel()
        whiten = sparse.diags_array(list(diagonals.values()), offsets=list(diagonals), format="csr")
        target = (whiten @ problem.plain.source_mean.ravel()).reshape(n, m)
        whiten.resize((n * m, size))
        rows = problem.rows(problem.options.source_rows, state)
        return Term(whiten, target, rows, problem.source_precision(state)[None])

    def values(self, rng: Generator | None) -> State:
        """Return a draw or, without a generator, the mean."""
        if self.gaussian is None:
            return {}
        problem, w = self.problem, self.gaussian.mean if rng is None else self.gaussian.draw(rng)
        latents, missing = np.split(w, [problem.n * problem.m])
        named = {LATENTS: latents.reshape(problem.n, problem.m), "missing": missing}
        return {name: value for name, value in named.items() if value.size}

    def log_marginals(self) -> Array:
        """Return terms, one for each row, that sum over a trial to its log marginal likelihood."""
        problem, gaussian = self.problem, self.gaussian
        out = -np.log(2 * np.pi) * (~problem.gaps).sum(axis=1)
        for term in self.terms:
            out += term.log_determinant - term.misfit(gaussian.mean if gaussian else np.empty(0))
            out[problem.trials.starts] += term.target.shape[1] * term.rows.log_determinants
        if gaussian:
            out -= np.bincount(self.row, gaussian.log_determinants, problem.n)
        return 0.5 * out


def update_hidden(rng: Generator, problem: SerialProblem, state: State, draw: bool) -> State:
    """Update the latents and the missing entries; for Student sources, their precisions first."""
    weights = None
    if problem.options.sources == "student" and LATENTS in state:
        df = problem.options.student_df
        weights = student_weights(rng if draw else None, df, problem.innovations(state))
    if not problem.m and not problem.gaps.any():
        return state
    return state | Hidden(problem, state, weights).values(rng if draw else None)
