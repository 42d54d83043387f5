"""Which blind sources the data tell apart.

A posterior can be narrow without that: among normal signals a Student prior settles on whichever
directions have heavy tails by chance. So each pair is tested against what chance would give.
"""

from itertools import combinations

import numpy as np
from scipy import stats
from scipy.fft import irfft, next_fast_len, rfft
from scipy.sparse.csgraph import connected_components

from latentzoo.models.common.checks import listing
from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.components import nearest_orthogonal
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.serial.problem import SerialProblem

_FALSE_CLAIM = 0.02  # the chance of calling any normal pair identified
_JUDGED_DRAWS, _MOST_ROWS, _FREQUENCIES = 8, 100_000, 256
_STUDENT_DF = 4.0  # of the contrast, which need not be the prior's


def spectra(ar: Array) -> Array:
    """Return the (..., source, frequency) power of autoregressions with unit innovations."""
    angles = np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    waves = np.exp(-1j * np.outer(np.arange(1, ar.shape[-1] + 1), angles))
    return 1.0 / np.abs(1.0 - ar @ waves) ** 2


def _gain_from_turning(first: Array, second: Array) -> Array:
    """Return how much better heavy tails fit two white signals than their sum and difference."""

    def fit(x: Array) -> Array:
        return -0.5 * (_STUDENT_DF + 1.0) * np.log1p(x**2 / (_STUDENT_DF - 2.0))

    return (
        fit(first) + fit(second) - fit((first + second) / 2**0.5) - fit((first - second) / 2**0.5)
    )


def _chance_variance() -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()
    return float(weights @ _gain_from_turning(nodes[:, None], nodes) ** 2 @ weights)


def _tail_evidence(problem: SerialProblem, state: State, pairs: list[tuple[int, int]]) -> Array:
    """Return z squared for each pair, from linear estimates, which are normal if the data are."""
    plain, loading, rows = problem.plain, state["loading"], slice(_MOST_ROWS)
    known = plain.design[rows] @ state["coef"].T + plain.source_mean[rows] @ loading.T
    residual = (plain.data[rows] - known)[problem.gaps[rows].mean(axis=1) <= 0.5]
    if (n := len(residual)) < 4:
        return np.zeros(len(pairs))
    weighted = problem.noise_precision(state) @ loading
    gain = weighted @ np.linalg.inv(loading.T @ weighted + 0.5 * np.eye(problem.m))
    estimates = np.nan_to_num(residual) @ gain
    estimates -= estimates.mean(axis=0)
    products = irfft(np.abs(rfft(estimates, next_fast_len(2 * n), axis=0)) ** 2, axis=0)
    # The contrast is of fourth order, so that is the power by which memory widens its spread.
    memory = 1.0 + 2.0 * ((products[1 : n // 10 + 1] / (products[0] + 1e-300)) ** 4).sum(axis=0)
    evidence, chance = np.zeros(len(pairs)), n * _chance_variance()
    for k, pair in enumerate(map(list, pairs)):
        white = np.sqrt(n) * nearest_orthogonal(
            estimates[:, pair] / (products[0, pair] ** 0.5 + 1e-300)
        )
        if stats.kurtosis(white).max() > 0:  # light tails would be mixed, not parted
            gained = max(_gain_from_turning(white[:, 0], white[:, 1]).sum(), 0.0)
            evidence[k] = gained**2 / (chance * memory[pair].max())
    return evidence


def _spectral_evidence(problem: SerialProblem, state: State, pairs: list[tuple[int, int]]) -> Array:
    """Return twice the log likelihood that each pair would lose if it shared one spectrum."""
    loading, power = state["loading"], spectra(state["ar_coef"]).T
    gram = loading.T @ problem.noise_precision(state) @ loading
    # At each frequency, the information that the data hold on the sources' covariance.
    seen = np.linalg.solve(np.eye(problem.m) + gram * power[:, None], gram)
    evidence, rows = np.zeros(len(pairs)), np.count_nonzero(~problem.gaps.all(axis=1))
    for k, pair in enumerate(map(list, pairs)):
        own, information = power[:, pair], seen[:, pair][..., pair]
        ratio = np.log(own[:, 0] / own[:, 1])
        weight = np.prod(np.einsum("faa->fa", information) * own, axis=1) + 1e-300
        # A mere difference of size is no evidence: it could as well lie in the loadings.
        gap = 0.5 * (ratio - np.average(ratio, weights=weight))
        change = own * np.expm1(np.outer(gap, [-1.0, 1.0]))
        relative = np.eye(2) + change[:, :, None] * information
        loss = np.einsum("faa->f", np.linalg.inv(relative)) + np.linalg.slogdet(relative)[1] - 2.0
        evidence[k] = rows * loss.mean()
    return evidence


def unidentified_blocks(
    problem: SerialProblem, draws: State, groups: list[np.ndarray]
) -> list[np.ndarray]:
    """Return the sets of sources that the data let rotate, from (draw, ...) parameters.

    Only those within one of `groups` can: the model's own terms tell the rest apart.
    """
    pairs = [pair for group in groups for pair in combinations(group.tolist(), 2)]
    if not pairs:
        return []
    student = problem.options.sources == "student"
    chosen = np.unique(np.linspace(0, len(draws["loading"]) - 1, _JUDGED_DRAWS).astype(int))
    test = _tail_evidence if student else _spectral_evidence
    evidence = [test(problem, {k: a[t] for k, a in draws.items()}, pairs) for t in chosen]
    # Fitting chooses an angle as well as the coefficients, and a draw adds as much noise again.
    freedom = 2 if student else problem.options.ar_order + 1
    limit = stats.chi2.isf(_FALSE_CLAIM / len(pairs), freedom) + (not student) * freedom
    linked = np.zeros((problem.m, problem.m))
    linked[*np.transpose(pairs)] = np.median(evidence, axis=0) < limit
    count, labels = connected_components(linked, directed=False)
    blocks = [np.flatnonzero(labels == label) for label in range(count)]
    return [block for block in blocks if len(block) > 1]


def without_rotations(draws: State, blocks: list[np.ndarray], turn: Array) -> State:
    """Keep of each block its span, its volume and its mean lags; `turn` aligns the blocks."""
    fixed = {"loading": draws["loading"] @ turn}
    for block in blocks:
        # Turning a block changes its sources' fitted sizes a little, so those count as one.
        own = fixed["loading"][..., block]
        shape = np.linalg.pinv(own.mean(axis=0)) @ own
        size = np.abs(np.linalg.det(shape))[:, None, None] ** (1.0 / len(block))
        if len(block) <= own.shape[1]:
            fixed["loading"][..., block] = own @ np.linalg.pinv(shape) * size
        if "ar_coef" in draws:
            ar = fixed.setdefault("ar_coef", draws["ar_coef"].copy())
            ar[:, block] = ar[:, block].mean(axis=1, keepdims=True)
    return fixed


def describe_blocks(labels: list[np.ndarray], sources: str) -> str:
    """Word the warning about some blocks of sources of one kind."""
    cause, other = {
        "student": ("tails are no heavier than normal ones may be by chance", "autoregressive"),
        "autoregressive": ("spectra are alike", "student"),
    }[sources]
    named = "; nor ".join(listing(block, 20) for block in labels)
    return (
        f"The data do not tell apart the sources {named}. Their {cause}, so they can rotate "
        "together, and only their sum is estimated. See `lz.source_summary`, and try "
        f'`sources="{other}"` or fewer of them.'
    )
