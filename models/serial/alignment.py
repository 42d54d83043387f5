"""The symmetries that the options leave."""

import numpy as np

from latentzoo.models.linear.alignment import align_draws
from latentzoo.models.linear.resolve import ResolvedPrior
from latentzoo.models.symmetry import Block, aligning_rotations, signed_permutations
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.serial.problem import SerialProblem


def exchangeable(problem: SerialProblem, prior: ResolvedPrior) -> list[np.ndarray]:
    """Group the latents that nothing tells apart; none if the prior is not isotropic."""
    options, q, scale = problem.options, problem.q, prior.source_scale
    spherical = problem.m and np.allclose(scale, scale[0, 0] * np.eye(problem.m), 1e-10, 0)
    if not (spherical and problem.prior.isotropic) or options.coef_means[..., q:].any():
        return []
    traits = np.vstack(
        [options.delays[:, q:], options.step_scale[q:] * (options.varying == "random_walk")]
    )
    kind = np.unique(traits, axis=1, return_inverse=True)[1].ravel()
    return [np.flatnonzero(kind == value) for value in np.unique(kind)]


def rotates(problem: SerialProblem) -> bool:
    """Whether exchangeable latents may be mixed, and not only reordered and flipped."""
    return problem.options.sources == "gaussian" and problem.options.varying != "random_walk"


def align_serial(
    draws: State, stride: int, problem: SerialProblem, prior: ResolvedPrior, blocks: list[Block]
) -> State:
    """Turn every draw to a common orientation."""
    groups, m = exchangeable(problem, prior), problem.m
    if not groups:
        unchanged = (
            rotates(problem)
            and not problem.varies
            and not problem.options.delays[:, problem.q :].any()
        )
        return align_draws(draws, stride, prior, blocks) if unchanged else draws
    loading, shape = draws["loading"], draws["loading"].shape[:2]
    flat = (loading / problem.plain.guess.channel_scale[:, None]).reshape(
        shape[0] * shape[1], -1, m
    )
    turn = np.zeros((len(flat), m, m))
    for group in groups:
        own, free = flat[..., group], [Block(np.eye(len(group)), rotates=True)]
        turn[:, group[:, None], group] = (
            aligning_rotations(own, free) if rotates(problem) else signed_permutations(own)
        )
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
