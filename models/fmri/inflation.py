"""How results saved with no `serial_doubt` widen their maps; they must keep giving the same ones.

Neighbouring voxels share noise, which the model takes for independent evidence, so the response
bends towards whatever they happen to share. Turning the whole family of reference functions at
random within the space of the residuals keeps that sharing and removes any real activation.
"""

from itertools import product

import numpy as np

from latentzoo.samplers.fmri.modes import delays, to_response
from latentzoo.samplers.fmri.problem import Fit, Problem
from latentzoo.samplers.kernels.dense import Array

_TURNS = 200
_MOST_VOXELS = 3000


def _shared_noise(problem: Problem, fit: Fit, freedom: int) -> Array:
    """Return the mean squared z along each principal direction of the whitened residuals."""
    some = np.arange(problem.data.shape[1])[:: -(-problem.data.shape[1] // _MOST_VOXELS)]
    state = problem.named(fit, problem.estimates(fit), problem.prior.noise_scale)
    signal = problem.covariates @ state["coef"][some].T
    signal += problem.reference(fit.response) @ state["loading"][some].T
    white = problem.noise.whiten(problem.data[:, some] - signal, problem.noise.group[some])[0]
    white /= np.linalg.norm(white, axis=0)
    gram = white.T @ white if len(some) < len(white) else white @ white.T
    values = np.append(np.linalg.eigvalsh(gram)[::-1], np.zeros(freedom))[:freedom]
    return values / values.mean()


def _family(problem: Problem, freedom: int) -> Array:
    """Return (response, direction, m) orthonormal references, in a basis that spans them all."""
    bounds, usual = problem.prior.bounds, np.bincount(problem.noise.group).argmax(keepdims=True)
    shapes = to_response(bounds, np.array([[-2.0], [0.0], [2.0]]))
    responses = product(delays(bounds, problem.shape.usual)[:, 0], shapes[:, 1], shapes[::2, 2])
    fixed = np.linalg.qr(problem.noise.whiten(problem.covariates, usual)[0])[0]
    white = np.array(
        [problem.noise.whiten(problem.reference(np.array(r)), usual)[0] for r in responses]
    )
    frames = np.linalg.qr(white - fixed @ (fixed.T @ white))[0]
    basis, size, _ = np.linalg.svd(np.hstack(list(frames)), full_matrices=False)
    return basis[:, size > 0.02 * size[0]][:, :freedom].T @ frames


def selection_inflation(problem: Problem, fit: Fit) -> float:
    """Return the factor by which to widen the effects' standard errors.

    It is the root mean square z of the best response in pure noise. It fades to one as the real
    map outgrows what noise can give, since real activation then fixes the response.
    """
    (n, q), m = problem.covariates.shape, fit.effects.shape[1]
    spectrum, family = _shared_noise(problem, fit, n - q - m), _family(problem, n - q - m)
    projectors, rng = (family @ family.mT / m).reshape(len(family), -1), np.random.default_rng(0)
    best = np.empty(_TURNS)
    for turn in range(_TURNS):
        frame = np.linalg.qr(rng.standard_normal((len(spectrum), family.shape[1])))[0]
        best[turn] = (projectors @ ((frame.T * spectrum) @ frame).ravel()).max()
    observed = np.mean(fit.effects**2 / problem.residual_variance(fit)[0][:, None])
    ceiling = max(best.max() - 1.0, 1e-12)
    fading = (ceiling / max(observed - 1.0, ceiling)) ** 2
    return float(np.sqrt(1.0 + fading * max(best.mean() - 1.0, 0.0)))
