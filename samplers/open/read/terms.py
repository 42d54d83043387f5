"""A normal term of the log density: ``-scalar * sum(weights * r**2 - 2 * tilt * r) / 2``.

The weights are split so that a change of one standard deviation leaves every sum as it was.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph.basic import Variable
from scipy import special

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.read.expansion import Expander
from latentzoo.samplers.open.read.expressions import Names, Values, real
from latentzoo.samplers.open.read.features import Condensed, Features
from latentzoo.samplers.open.read.forms import Normal
from latentzoo.samplers.open.read.mixing import Mixing, PolyaGamma, Student
from latentzoo.samplers.open.read.polynomials import Index, Products
from latentzoo.samplers.open.read.whitening import whiten

ROWS_PER_FEATURE = 4.0
"""From here on a term works from its sums of products, and never reads its rows again."""
_EPSILON = float(np.finfo(float).eps)
_COARSE = 1e-3
"""The rounding error of a residual, in standard deviations, from which its scale would feel it."""


def _sharpened(
    standard: Array,
    error: Array,
    cdf: Callable[[Array], Array],
    quantile: Callable[[Array], Array],
    rng: Generator,
) -> Array:
    """Draw the sizes of residuals from their prior, within the `error` to which they are known.

    An effect that equals its mean to the last digit would otherwise pull its scale to zero.
    """
    low, high = cdf(-np.abs(standard) - error), cdf(-np.abs(standard) + error)
    drawn = quantile(low + (high - low) * rng.random(len(standard)))
    return np.abs(np.where((error > _COARSE) & np.isfinite(drawn), drawn, standard))


class Term:
    """One normal part of the density of the variable `owner`."""

    def __init__(
        self,
        owner: str,
        number: int,
        part: Normal,
        expand: Expander,
        binomial: tuple[Array, Variable] | None = None,
    ) -> None:
        program = expand.program
        self.owner, self.program = owner, program
        raw = real(part.residual)
        part, self.correlated = whiten(part, program)
        self.sd, self.volume, seen = real(part.sd), real(part.volume), real(part.seen)
        others = [self.sd, seen, *([] if part.df is None else [part.df])]
        shape = np.broadcast_shapes(*(program.shape(real(x)) for x in [part.residual, *others]))
        self.residual = real(part.residual)
        if program.shape(self.residual) != shape:
            self.residual = pt.broadcast_to(self.residual, shape)
        self.polynomial, self.size = expand(self.residual), int(np.prod(shape))
        self.mean_atoms = {f.atom for strand in expand(raw).strands for f in strand.factors}
        """The atoms of the residual, apart from those of a covariance."""
        self.seen = np.broadcast_to(program.initial[seen], shape).ravel()
        spread = expand.monomial(self.sd)
        self.sd_at = np.broadcast_to(spread.positions(), shape).ravel()
        self.sd_counts = np.bincount(self.sd_at, self.seen, spread.size)
        self._shape, self._axes = shape, list(range(len(shape)))
        self._sd_axes = [
            len(shape) - len(spread.shape) + i for i, n in enumerate(spread.shape) if n > 1
        ]
        ordered = spread.monomial()
        assert ordered is not None
        self.sd_strand = ordered
        """The product that makes each entry of `sd`; `sd_at` says which entry each row has."""
        self.uniform = all(np.ptp(factor.at) == 0 for factor in ordered.factors)
        """Whether the standard deviations keep their ratios."""
        self._narrowest = int(np.argmin(np.abs(ordered.coef))) if spread.size else 0

        self.mixing: Mixing | None = None
        self.mixing_name, self.tilt = f"weights {number} of {owner}", None
        if binomial is not None:
            trials, successes = binomial
            self.mixing, self.tilt = PolyaGamma(trials), successes - trials / 2
        elif part.df is not None:
            self.mixing = Student(pt.broadcast_to(real(part.df), shape))

        self.sd_needs, self.residual_needs = program.needs(self.sd), program.needs(self.residual)
        self.weight_needs: Names = frozenset() if self.uniform else self.sd_needs
        self.closed: Names = frozenset()
        """The variables whose conditionals the weights do not describe."""
        if self.mixing is not None:
            self.weight_needs |= {self.mixing_name}
            tilts = [] if self.tilt is None else [self.tilt]
            self.closed = program.needs(*self.mixing.parameters, *tilts)
        self.sum_needs = self.weight_needs | self.residual_needs | self.closed
        self.needs = self.sum_needs | self.sd_needs | program.needs(self.volume)
        is_prior = owner in program.names.values()
        self._can_round_off = bool(
            is_prior and self.sd_needs and np.bincount(self._product_rows, minlength=1).max() > 1
        )

    @cached_property
    def _product_rows(self) -> Index:
        return np.concatenate([np.empty(0, np.intp), *(s.rows for s in self.polynomial.strands)])

    @cached_property
    def _products(self) -> Products:
        return Products(self.polynomial.strands)

    def _is_coarse(self, values: Values) -> bool:
        """Whether effects lie so near their mean that rounding has blurred their residuals."""
        if not self._can_round_off:
            return False
        return _EPSILON * np.abs(values.state[self.owner]).max() > _COARSE * values[self.sd].min()

    def _bulk(self, values: Values) -> Array:
        """Return the size of what cancels in each residual, in standard deviations."""
        sizes = np.bincount(self._product_rows, np.abs(self._products(values)), self.size)
        return self.seen * sizes / np.ravel(values[self.sd])[self.sd_at]

    def rounding(self, values: Values) -> Array:
        """Return about the most that rounding each residual changes the log density by."""
        if not self.polynomial.strands:
            return np.zeros(self.size)
        return _EPSILON * self._bulk(values) * (1.0 + np.abs(self.standardised(values)))

    @cached_property
    def features(self) -> Features:
        """The residual as a constant matrix times products of the variables."""
        return Features(self.polynomial)

    @cached_property
    def condensed(self) -> Condensed | None:
        """The term's sums of products, if the weights are constant and that is quicker."""
        if self.weight_needs or not Features.are_few(self.polynomial, self.size / ROWS_PER_FEATURE):
            return None
        if not self.features.gram_is_small():
            return None
        return Condensed(self.features, self._weights(self.program.initial), self.residual_needs)

    def rows(self, values: Values) -> Array:
        """Return the residuals."""
        if self._by_features:
            return values.remember((self, "rows"), self.residual_needs, self.features.residual)
        return np.ravel(values[self.residual])

    @cached_property
    def _by_features(self) -> bool:
        """Whether one sparse product is quicker than the graph's own chain of operations."""
        strands = self.polynomial.strands
        return len(strands) > 3 and Features.are_few(self.polynomial, self.size / 2)

    def scalar(self, values: Values) -> float:
        """Return the multiple common to all weights."""
        return values[self.sd].flat[self._narrowest] ** -2.0 if self.uniform else 1.0

    def weights(self, values: Values) -> Array:
        """Return each row's precision, over `scalar`."""
        return values.remember((self, "weights"), self.weight_needs, self._weights)

    def _weights(self, values: Values) -> Array:
        if self.uniform:
            weights = self._fixed_weights
        else:
            weights = (np.ravel(values[self.sd]) ** -2.0)[self.sd_at]
            weights = weights if self._all_seen else weights * self.seen
        return weights if self.mixing is None else weights * values.state[self.mixing_name]

    def weighs_alike(self, rows: Index, others: Index) -> bool:
        """Whether these rows always have the weights of those others."""
        same_sd = self._fixed_weights if self.uniform else self.sd_at
        deciding = (same_sd, self.seen)
        return self.mixing is None and all((a[rows] == a[others]).all() for a in deciding)

    def weights_at(self, values: Values, rows: Index) -> Array:
        """Return some of `weights`, for a term with no random ones."""
        if self.uniform:
            return self._fixed_weights[rows]
        return self.seen[rows] * np.ravel(values[self.sd])[self.sd_at[rows]] ** -2.0

    @cached_property
    def _all_seen(self) -> bool:
        return bool(self.seen.all())

    @cached_property
    def _fixed_weights(self) -> Array:
        relative = self.sd_strand.coef[self._narrowest] / self.sd_strand.coef
        return self.seen * relative[self.sd_at] ** 2

    def pull(self, values: Values) -> Array:
        """Return half the derivative of `squares` by each residual."""
        return values.remember((self, "pull"), self.sum_needs, self._pull)

    def _pull(self, values: Values) -> Array:
        weighted = self.weights(values) * self.rows(values)
        return weighted if self.tilt is None else weighted - values[self.tilt]

    def squares(self, values: Values) -> float:
        """Return the weighted sum of squares, over `scalar`."""
        return values.remember((self, "squares"), self.sum_needs, self._squares)

    def _squares(self, values: Values) -> float:
        if self.condensed is not None and (found := self.condensed.squares(values)) is not None:
            return found
        pull = self.pull(values) if self.tilt is None else self.pull(values) - values[self.tilt]
        return float(pull @ self.rows(values))

    def log_normaliser(self, values: Values) -> float:
        """Return the rest of the log density; NaN if a standard deviation is negative."""
        return float(-(self.sd_counts @ np.log(np.ravel(values[self.sd]))) - values[self.volume])

    def log_density(self, values: Values) -> float:
        """Return the log density, given any random weights."""
        return self.log_normaliser(values) - 0.5 * self.scalar(values) * self.squares(values)

    def squares_by_sd(self, values: Values, rng: Generator | None = None) -> Array:
        """Return the sum of squared standardised residuals for each entry of `sd`.

        With a generator, digits that were rounded off are drawn anew.
        """
        sd = values[self.sd]
        if rng is not None and self._is_coarse(values):
            root = 1.0 if self.mixing is None else np.sqrt(values.state[self.mixing_name])
            standard, error = root * self.standardised(values), root * _EPSILON * self._bulk(values)
            squares = self.seen * _sharpened(standard, error, special.ndtr, special.ndtri, rng) ** 2
            return np.bincount(self.sd_at, squares, np.size(sd))
        if np.size(sd) == 1:
            return np.array([self.scalar(values) * self.squares(values)])
        rows = self.rows(values)
        weighted = rows if self._all_seen else rows * self.seen
        if self.mixing is not None:
            weighted = weighted * values.state[self.mixing_name]
        weighted, rows = weighted.reshape(self._shape), rows.reshape(self._shape)
        sums = np.einsum(weighted, self._axes, rows, self._axes, self._sd_axes)
        return sums.ravel() / np.ravel(sd) ** 2

    def standardised(self, values: Values) -> Array:
        """Return the residuals over their standard deviations."""
        return self.rows(values) / np.ravel(values[self.sd])[self.sd_at]

    def mix(self, values: Values, rng: Generator | None) -> None:
        """Draw the random weights or, without a generator, set them to their means."""
        assert self.mixing is not None
        standard = self.standardised(values)
        if rng is not None and self._is_coarse(values):  # a prior, so the weights are Student's
            df = values[self.mixing.parameters[0]].ravel()
            law = partial(special.stdtr, df), partial(special.stdtrit, df)
            standard = _sharpened(standard, _EPSILON * self._bulk(values), *law, rng)
        values.set(self.mixing_name, self.mixing.draw(values, standard, rng))
