"""What fitted parameters say about a table of data."""

import numpy as np
from scipy import stats

from latentzoo.models.common.specification import Inference
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.blind.problem import BlindProblem
from latentzoo.samplers.linear.blind.sources import Evidence, log_noise_terms
from latentzoo.samplers.linear.serial.latents import Hidden
from latentzoo.samplers.linear.serial.problem import SerialProblem
from latentzoo.samplers.moves.augmentation import student_weights

_VARIATIONAL_STEPS = 8


def _student(problem: SerialProblem, state: State) -> tuple[Hidden, Array]:
    """Bound each Student density below by a Gaussian; return that model and each row's bound."""
    df, weights = problem.options.student_df, np.ones((problem.n, problem.m))
    for _ in range(_VARIATIONAL_STEPS):
        hidden = Hidden(problem, state, weights)
        assert hidden.gaussian is not None
        squares = problem.innovations(state | hidden.values(None)) ** 2
        squares += hidden.gaussian.rough_variances()[: squares.size].reshape(squares.shape)
        weights = student_weights(None, df, np.sqrt(squares))
    hidden = Hidden(problem, state, weights)
    touching = stats.t.logpdf(np.sqrt(squares), df) + 0.5 * (weights * squares + np.log(2 * np.pi))
    return hidden, hidden.log_marginals() + touching.sum(axis=1)


def infer_serial(problem: SerialProblem, draws: State) -> Inference:
    """Condition on the observed entries under every draw; log densities are by row."""
    count = len(draws["coef"])
    prediction, latents = np.zeros(problem.gaps.shape), np.zeros((problem.n, problem.m))
    log_density = np.empty((count, problem.n))
    for t in range(count):
        state = {
            name: array[t] for name, array in draws.items() if name not in {"missing", LATENTS}
        }
        if problem.options.sources == "student":
            hidden, log_density[t] = _student(problem, state)
        else:
            hidden = Hidden(problem, state)
            log_density[t] = hidden.log_marginals()
        state |= hidden.values(None)
        prediction += np.where(problem.gaps, problem.filled(state), problem.signal(state)) / count
        latents += state.get(LATENTS, 0.0) / count
    return Inference(prediction, latents, log_density)


def infer_blind(serial: SerialProblem, draws: State) -> Inference:
    """Do the same with the kernels of blind separation."""
    problem, count = BlindProblem(serial), len(draws["coef"])
    prediction, latents = np.zeros(problem.gaps.shape), np.zeros((problem.n, problem.m))
    log_density = np.empty((count, problem.n))
    for t in range(count):
        state = {name: array[t] for name, array in draws.items()}
        parameters = problem.parameters(state)
        found = Evidence(problem, parameters).expectation(np.ones(latents.shape))
        log_density[t] = found.log_terms + log_noise_terms(problem, parameters)
        sources = found.mean + problem.source_mean
        prediction += serial.plain.design @ state["coef"].T + sources @ state["loading"].T
        latents += sources
    return Inference(prediction / count, latents / count, log_density)
