"""The symmetries that the options leave."""

import numpy as np

from latentzoo.models.common.symmetry import Block, aligning_rotations, signed_permutations
from latentzoo.models.linear.alignment import align_draws
from latentzoo.models.linear.resolve import ResolvedPrior
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.linear.serial.problem import SerialProblem


def exchangeable(
    problem: SerialProblem, prior: ResolvedPrior, blocks: list[Block], relative: bool = False
) -> list[np.ndarray]:
    """Group the latents whose signs are free and that nothing tells apart.

    With `relative`, a delay common to all channels is ignored, since it tells almost nothing.
    """
    options, q, scale = problem.options, problem.q, prior.source_scale
    delays = options.delays[:, q:] - relative * options.delays[:, q:].min(axis=0)
    steps = options.step_scale[q:] * (options.varying == "random_walk")
    traits = np.vstack([delays, steps, np.diag(scale)])
    alone = (np.count_nonzero(scale, axis=0) == 1) & ~options.coef_means[..., q:].any(axis=(0, 1))
    groups = []
    for block in blocks:
        free = alone & block.rotates & np.isclose((block.basis**2).sum(axis=1), 1.0, 0, 1e-9)
        for trait in np.unique(traits[:, free], axis=1).T:
            groups.append(np.flatnonzero(free & (trait == traits.T).all(axis=1)))
    return groups


def rotates(problem: SerialProblem) -> bool:
    """Whether exchangeable latents may be mixed, and not only reordered and flipped."""
    return problem.options.sources == "gaussian" and problem.options.varying != "random_walk"


def align_serial(
    draws: State, stride: int, problem: SerialProblem, prior: ResolvedPrior, blocks: list[Block]
) -> State:
    """Turn every draw to a common orientation."""
    groups, m = exchangeable(problem, prior, blocks), problem.m
    if rotates(problem) and not problem.varies and not problem.options.delays[:, problem.q :].any():
        return align_draws(draws, stride, prior, blocks)
    if not groups:
        return draws
    loading, shape = draws["loading"], draws["loading"].shape[:2]
    standardised = loading / problem.plain.guess.channel_scale[:, None]
    flat = standardised.reshape(shape[0] * shape[1], -1, m)
    turn = np.tile(np.eye(m), (len(flat), 1, 1))
    for group in groups:
        own = flat[..., group]
        nearest = aligning_rotations(own) if rotates(problem) else signed_permutations(own)
        turn[:, group[:, None], group] = nearest
    turn = turn.reshape(*shape, m, m)
    aligned = draws | {"loading": (loading.reshape(*shape, -1, m) @ turn).reshape(loading.shape)}
    if LATENTS in draws:
        aligned[LATENTS] = draws[LATENTS] @ turn[:, ::stride]
    if "source_cov" in draws:
        aligned["source_cov"] = turn.mT @ draws["source_cov"] @ turn
    if "ar_coef" in draws:
        aligned["ar_coef"] = np.abs(turn).mT @ draws["ar_coef"]
    if "step_var" in draws:
        known, hidden = np.split(draws["step_var"], [problem.q], axis=-1)
        aligned["step_var"] = np.concatenate([known, np.vecmat(hidden, np.abs(turn))], axis=-1)
    return aligned
