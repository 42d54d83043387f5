"""Split a cluster, merge two, or deal two out afresh, with new paths and parameters.

Two anchor neurons decide which, and a local search from them guides the allocation (Jain and Neal
2004). A quick score screens out most proposals before any path is fitted, and the final
Metropolis-Hastings ratio undoes that screening (Christen and Fox 2005).

The present paths are far less likely under the proposal than fresh ones are, which costs that ratio
tens of nats. Warm-up need not be reversible, so it climbs: it draws both partitions afresh, and
takes the one whose estimate of the evidence is higher. That estimate is a few nats too low for each
cluster, which errs on the safe side: later on, a split is easier to accept than a merge.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import expit

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.blocks.latent_effects import Division
from latentzoo.samplers.poisson.clusters.affinity import Affinity
from latentzoo.samplers.poisson.clusters.dynamics_proposal import propose_dynamics
from latentzoo.samplers.poisson.clusters.mixture import Clustered, Labels, Mixture, columns_of
from latentzoo.samplers.poisson.clusters.neuron_moves import (
    NeuronProposal,
    regression_rows,
    with_rows,
)
from latentzoo.samplers.poisson.clusters.path_proposal import PathProposal
from latentzoo.samplers.poisson.problem import Problem

_CLIMBING_CREDIT = 25.0  # nats by which warm-up relaxes the screen
_TINY_SHARE = 0.25
_MOST_FITS = 100
_MOST_LAUNCHED = 24


def _log_screen(gain: float) -> float:
    """Return the log chance of going on. New paths cost tens of nats, so small gains seldom do."""
    return float(np.clip(0.2 * (gain - 20.0), -4.5, 0.0))


class SplitMerge:
    """The move, with the fits that it has made so far. They depend on the counts alone."""

    def __init__(
        self, mixture: Mixture, score: Affinity, offset: Array | None, iterations: int = 30
    ) -> None:
        self.offset = offset
        self.mixture, self.score, self.iterations = mixture, score, iterations
        self.fits: dict[bytes, PathProposal] = {}
        allowed = (mixture.given < 0) & ~np.eye(len(mixture.given), dtype=bool)
        links = allowed * score.links**2
        chances = allowed / max(int(allowed.sum()), 1) + links / (links.sum() + 1e-300)
        self.pairs = np.cumsum(chances)

    def path_proposal(self, members: Labels) -> PathProposal:
        """Return the proposal for a cluster of these neurons."""
        # Chains on one worker's threads share these, so no step relies on another's key.
        key, whole = members.tobytes(), self.mixture.whole
        fit = self.fits.pop(key, None) or PathProposal(whole, members, self.iterations, self.offset)
        self.fits[key] = fit  # the least recently used comes first
        for stale in list(self.fits)[:-_MOST_FITS]:
            self.fits.pop(stale, None)
        return fit

    def _chances(self, rng: Generator, i: int, j: int, members: Labels) -> Array:
        """Return each member's chance of going with `j`, whatever the present allocation."""
        score, free = self.score, self.mixture.given[members] < 0
        movable = [m for m in rng.permutation(members[free]).tolist() if m not in (i, j)]
        sides = [frozenset([i, *members[~free].tolist()]), frozenset([j])]

        def gain(m: int) -> float:
            stay, go = (score(side | {m}) - score(side - {m}) for side in sides)
            return go - stay

        for m in movable[:_MOST_LAUNCHED] * 3:
            goes = bool(gain(m) > 0)
            sides[goes], sides[not goes] = sides[goes] | {m}, sides[not goes] - {m}
        chances = (members == j) * 1.0
        chances[np.searchsorted(members, movable)] = 0.01 + 0.98 * expit([gain(m) for m in movable])
        return chances

    def _weight(
        self, rng: Generator, now: Clustered, changed: list[np.int64], fresh: bool, climb: bool
    ) -> tuple[Clustered, float]:
        """Return the log of target over proposal, after drawing the `changed` slots if `fresh`.

        To `climb`, a path is weighed in the gauge that suits it, not the one it was drawn in.
        """
        problem, x, total = now.problem, now.x.copy(), 0.0
        flags = np.isin(now.slots, changed)
        for k in np.flatnonzero(flags):
            proposal = self.path_proposal(problem.members[k])
            own = slice(k * problem.p, (k + 1) * problem.p)
            gauge = None
            if fresh:
                x[:, own], gauge = proposal.draw(rng)
            total += proposal.log_density(rng, x[:, own], None if climb else gauge)
        neurons, beta = np.flatnonzero(flags[problem.labels]), regression_rows(now.state)
        whole = now.state if fresh else problem.folded(now.state)
        regressions = NeuronProposal(problem, whole, x, neurons, problem.labels[neurons])
        if fresh:
            beta[neurons] = regressions.draw(rng)
        total += regressions.log_density(beta[neurons]).sum()
        state = with_rows(now.state, beta)
        if problem.design.terms:  # the evoked response stays, and is divided anew
            division = Division(problem, with_rows(whole, beta))
            state = division.draw(rng) if fresh else state
            total += division.log_density(state.latent_effects)
        now = now._replace(x=x, state=state)
        now, value = propose_dynamics(rng if fresh else None, self.mixture, now, flags)
        return now, self.mixture.log_density(now) - total - value

    def _rearranged(self, now: Clustered, slot_of: Labels) -> Clustered:
        """Carry paths and couplings over to another partition; a new slot's are arbitrary."""
        slots, labels = np.unique(slot_of, return_inverse=True)
        source = np.minimum(np.searchsorted(now.slots, slots), len(now.slots) - 1)
        coupled = now.coupled[np.ix_(source, source)]
        x = np.ascontiguousarray(now.x[:, columns_of(source, now.problem)])
        none = np.zeros((len(now.state.latent_effects), x.shape[1]))
        whole = now.problem.folded(now.state)._replace(latent_effects=none)
        return Clustered(self.mixture.problem(labels, coupled), slots, coupled, whole, x)

    def _anchors(self, rng: Generator, problem: Problem, climb: bool) -> tuple[int, int]:
        """Choose two neurons. Climbing favours tiny clusters, which chance would seldom pick."""
        place = np.searchsorted(self.pairs, rng.random() * self.pairs[-1])
        i, j = divmod(int(place), problem.neurons)
        tiny = (problem.cluster_sizes[problem.labels] <= problem.p) & (self.mixture.given < 0)
        tiny[i] = False
        if climb and tiny.any() and rng.random() < _TINY_SHARE:
            j = int(rng.choice(np.flatnonzero(tiny)))
        return i, j

    def __call__(
        self, rng: Generator, now: Clustered, climb: bool = False
    ) -> tuple[Clustered, bool]:
        """Try one such move. Only warm-up may `climb`, which is not reversible."""
        mixture, slot_of = self.mixture, now.slots[now.problem.labels]
        if not self.pairs[-1]:
            return now, False
        i, j = self._anchors(rng, now.problem, climb)
        empty = np.setdiff1d(np.arange(mixture.whole.clusters), now.slots)
        splitting = slot_of[i] == slot_of[j]
        if not len(empty) if splitting else (mixture.given == slot_of[j]).any():
            return now, False
        merging = not splitting and rng.random() < 0.5
        members = np.flatnonzero((slot_of == slot_of[i]) | (slot_of == slot_of[j]))
        chances = self._chances(rng, i, j, members)
        old = slot_of[members] != slot_of[i]
        new = (rng.random(len(members)) < chances) & (not merging)

        def log_choice(apart: NDArray[np.bool_]) -> float:
            """The log probability of proposing this allocation, and its slot."""
            if not apart.any():
                return float(np.log(0.5))
            slots = len(empty) + merging if splitting or merging else 1
            return float(np.log(np.where(apart, chances, 1.0 - chances)).sum() - np.log(slots))

        scores = [self.score(members[apart]) + self.score(members[~apart]) for apart in (old, new)]
        gain = scores[1] - scores[0]
        screen = _log_screen(gain + _CLIMBING_CREDIT * climb)
        if np.array_equal(old, new) or not screen > -rng.exponential():
            return now, False
        changed = [slot_of[i], rng.choice(empty) if splitting else slot_of[j]]
        kept = slot_of.copy()
        slot_of[members] = np.where(new, changed[1], changed[0])
        try:
            with np.errstate(all="ignore"):
                present = self._rearranged(now, kept) if climb else now
                before = self._weight(rng, present, changed, climb, climb)[1]
                rearranged = self._rearranged(now, slot_of)
                moved, after = self._weight(rng, rearranged, changed, True, climb)
        except np.linalg.LinAlgError:  # a wild proposal, or a fit that cannot be made
            return now, False
        if climb:
            accepted = bool(0.0 < after - before < np.inf)
        else:
            ratio = after - before + log_choice(old) - log_choice(new) + _log_screen(-gain) - screen
            accepted = bool(-rng.exponential() < ratio < np.inf)
        return moved if accepted else now, accepted
