"""Our L-BFGS beside SciPy's, and our contrast parser beside nilearn's."""

import warnings
from typing import Any

import numpy as np
from blind import recording
from headline import reaching
from nilearn.glm import expression_to_contrast_vector
from scipy.optimize import minimize

import latentzoo as lz
from common import real_data, timed
from latentzoo.models.fmri.activation import contrast_weights
from latentzoo.samplers.drivers.optimise import maximise
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe

ALLOWED = 5  # times our iterations


def optimisers(name: str, model: Any) -> None:
    """Print how far below our optimum SciPy ends, from the same start with the same gradient."""
    ascent = current_recipe(model).ascent("em")
    start, settings = ascent.start(None), {"tolerance": 0.01, "max_iterations": 2000}
    ours, seconds = timed(lambda: maximise(ascent, start, **settings))

    def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
        return -ascent.objective(vector), -ascent.gradient(vector)

    options = {"maxiter": ALLOWED * len(ours.objective), "maxcor": 40, "ftol": 0.0}
    point = ascent.step(ascent.pack(start))
    theirs, spent = timed(
        lambda: minimize(cost, point, method="L-BFGS-B", jac=True, options=options)
    )
    print(
        f"{name}: ours {len(ours.objective)} iterations, {seconds:.1f} s; SciPy {theirs.nit}, "
        f"{spent:.1f} s, ending {ours.objective[-1] + theirs.fun:.2f} lower",
        flush=True,
    )


def parsers() -> None:
    """Print both readings of some expressions, or the kind of error."""
    names = ["2back", "a", "b", "go-left"]
    for expression in ("a - b", "a > b", "a * b", "2back - a", "go-left - a"):
        found = []
        for parse in (
            lambda e: contrast_weights(e, np.array(names)),
            lambda e: expression_to_contrast_vector(e, names),
        ):
            try:
                found.append(np.asarray(parse(expression)).tolist())
            except (ValueError, SyntaxError) as error:
                found.append(type(error).__name__)
        print(f"{expression}: ours {found[0]}, nilearn's {found[1]}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parsers()
    if folder := real_data():
        with single_threaded_blas():
            optimisers("spikes", reaching(folder))
            optimisers("EEG", lz.source_separation(recording(), 10, sources="autoregressive"))
