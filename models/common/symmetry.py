"""Find the rotations of the latents that a prior cannot see, and undo them in draws."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from latentzoo.samplers.kernels.components import nearest_orthogonal
from latentzoo.samplers.kernels.dense import Array

_TOLERANCE = 1e-9


class Block(NamedTuple):
    """A subspace of the latents that may be turned freely, or only reflected as a whole."""

    basis: Array  # (latent, size), orthonormal columns
    rotates: bool


def _span(vectors: Array) -> tuple[Array, Array]:
    """Return orthonormal bases of the span of the rows, and of its complement."""
    if not len(vectors):
        return np.empty((vectors.shape[1], 0)), np.eye(vectors.shape[1])
    _, singular, right = np.linalg.svd(np.linalg.qr(vectors, mode="r"))
    rank = int((singular > _TOLERANCE * np.sqrt(len(vectors))).sum())
    return right[:rank].T, right[rank:].T


def invariant_blocks(vectors: Array, matrices: Array) -> list[Block]:
    """Describe the orthogonal ``O`` with ``v O = v`` for every row and ``O' M O = M`` for every M.

    Both arguments must be scaled so that entries that matter are of order one.
    """
    m = vectors.shape[1]
    fixed, free = _span(vectors)
    for _ in range(m):  # whatever a matrix couples to a fixed direction is fixed too
        reached = np.concatenate([fixed.T @ matrices, fixed.T @ matrices.mT]).reshape(-1, m)
        fixed, free = _span(np.vstack([fixed.T, reached]))
    if not free.shape[1]:
        return []
    # A generic combination has no repeated eigenvalue that the matrices do not all share.
    weights = np.random.default_rng(0).uniform(1.0, 2.0, len(matrices))
    mixed = np.tensordot(weights / weights.sum(), matrices + matrices.mT, 1)
    values, axes = np.linalg.eigh(free.T @ mixed @ free)
    cuts = np.flatnonzero(np.diff(values) > _TOLERANCE) + 1
    blocks, coupled = [], []
    for basis in np.split(free @ axes, cuts, axis=1):
        factor = np.einsum("ia,nij,ja->n", basis, matrices, basis) / basis.shape[1]
        scaled = factor[:, None, None] * basis
        if max(np.abs(a @ basis - scaled).max() for a in (matrices, matrices.mT)) < 10 * _TOLERANCE:
            blocks.append(Block(basis, rotates=True))
        else:
            coupled.append(basis)
    return blocks + ([Block(np.hstack(coupled), rotates=False)] if coupled else [])


def _orient(loading: Array, principal: bool) -> Array:
    """Return the rotation to varimax or principal axes, largest first and mostly positive."""
    rotation = np.linalg.eigh(loading.T @ loading)[1][:, ::-1]
    for _ in range(0 if principal else 500):
        turned = loading @ rotation
        gradient = loading.T @ (turned**3 - turned * (turned**2).mean(axis=0))
        # Adding the present rotation damps the cycling that the plain iteration can show.
        previous = rotation
        rotation = nearest_orthogonal(gradient + (0.1 * np.abs(gradient).max() + 1e-300) * rotation)
        if np.abs(rotation - previous).max() < 1e-12:
            break
    turned = loading @ rotation
    signs = np.where((turned**3).sum(axis=0) < 0, -1.0, 1.0)
    return (rotation * signs)[:, np.argsort(-(turned**2).sum(axis=0), kind="stable")]


def _match(loadings: Array, target: Array, rotates: bool) -> Array:
    overlap = loadings.mT @ target
    if rotates:
        return nearest_orthogonal(overlap)
    signs = np.where(np.trace(overlap, axis1=1, axis2=2) < 0, -1.0, 1.0)
    return signs[:, None, None] * np.eye(target.shape[1])


def _canonical(basis: Array) -> Array:
    """Return the basis of the same subspace that lies closest to the coordinate axes."""
    nearest = np.sort(
        np.argsort(-np.round((basis**2).sum(axis=1), 9), kind="stable")[: basis.shape[1]]
    )
    return basis @ nearest_orthogonal(basis[nearest].T)


def aligning_rotations(
    loadings: Array, blocks: list[Block] | None = None, principal: bool = False
) -> Array:
    """Return for each (channel, latent) draw the allowed rotation that brings it nearest the rest.

    This is generalised Procrustes analysis. The common target is then put in varimax form, or on
    its `principal` axes, so that separate fits agree. By default every rotation is allowed.
    """
    count, _, m = loadings.shape
    rotations = np.tile(np.eye(m), (count, 1, 1))
    for basis, rotates in [Block(np.eye(m), rotates=True)] if blocks is None else blocks:
        basis = _canonical(basis)
        part = loadings @ basis
        sample = part[:: max(1, count // 250)]
        target = sample[-1]
        for _ in range(30):
            previous, target = target, (sample @ _match(sample, target, rotates)).mean(axis=0)
            if np.abs(target - previous).max() <= 1e-4 * np.abs(target).max():
                break
        turn = _match(part, target, rotates)
        mean = (part @ turn).mean(axis=0)
        if rotates:
            turn = turn @ _orient(mean, principal)
        elif (mean**3).sum() < 0:
            turn = -turn
        rotations += basis @ (turn - np.eye(basis.shape[1])) @ basis.T
    return rotations


def match_signed(loadings: Array, target: Array) -> Array:
    overlap = loadings.mT @ target
    out = np.zeros_like(overlap)
    for matrix, each in zip(out, overlap, strict=True):
        pairs = linear_sum_assignment(np.abs(each), maximize=True)
        matrix[pairs] = np.where(each[pairs] < 0, -1.0, 1.0)
    return out


def signed_permutations(loadings: Array) -> Array:
    """Return the reordering and signs that bring each (channel, latent) draw nearest the rest."""
    sample = loadings[:: max(1, len(loadings) // 250)]
    target = sample[-1]
    for _ in range(10):
        target = (sample @ match_signed(sample, target)).mean(axis=0)
    target = target[:, np.argsort(-(target**2).sum(axis=0), kind="stable")]
    return match_signed(loadings, target * np.where((target**3).sum(axis=0) < 0, -1.0, 1.0))
