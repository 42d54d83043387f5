"""What fitted parameters say about a table of data."""

import numpy as np
from scipy import stats

from latentzoo.models.common.draws import each_draw
from latentzoo.models.common.specification import Inference, averaged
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

    def given(draw: State) -> Inference:
        state = {name: value for name, value in draw.items() if name not in {"missing", LATENTS}}
        if problem.options.sources == "student":
            hidden, log_density = _student(problem, state)
        else:
            hidden = Hidden(problem, state)
            log_density = hidden.log_marginals()
        state |= hidden.values(None)
        prediction = np.where(problem.gaps, problem.filled(state), problem.signal(state))
        return Inference(prediction, state.get(LATENTS, np.empty((problem.n, 0))), log_density)

    return averaged(map(given, each_draw(draws)))


def infer_blind(serial: SerialProblem, draws: State) -> Inference:
    """Do the same with the kernels of blind separation."""
    problem = BlindProblem(serial)

    def given(draw: State) -> Inference:
        parameters = problem.parameters(draw)
        found = Evidence(problem, parameters).expectation(np.ones((problem.n, problem.m)))
        sources = found.mean + problem.source_mean
        signal = serial.plain.design @ draw["coef"].T + sources @ draw["loading"].T
        return Inference(signal, sources, found.log_terms + log_noise_terms(problem, parameters))

    return averaged(map(given, each_draw(draws)))
