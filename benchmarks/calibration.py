"""Whether 90% intervals cover 90% of the time, for every linear option. Data are simulated.

`prior` is simulation-based calibration: truths come from the model's own prior. `default` keeps the
default priors, and simulates from fixed truths. Chains never start at the truth.
"""

import argparse
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import toeplitz

import latentzoo as lz
from common import side_by_side
from harness import Graph
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe

ROWS, CHANNELS = 40, 3
DELAYS = np.array([[0], [2], [1]])
OPTIONS: dict[str, dict[str, Any]] = {
    "covariate_delays": {"covariate_delays": DELAYS},
    "random_walk": {"varying": "random_walk"},
    "independent": {"varying": "independent"},
    "ar1": {"row_correlation": "ar1"},
    "intraclass": {"row_correlation": "intraclass"},
    "known": {"row_correlation": toeplitz(0.7 ** np.arange(ROWS))},
    "unstructured": {"row_correlation": "unstructured"},
    "delays": {"delays": DELAYS},
    "source_ar1": {"source_row_correlation": "ar1"},
    "student": {"sources": "student"},
    "autoregressive": {"sources": "autoregressive", "ar_order": 1},
}
# The range of 19 independent draws is exactly a 90% interval.
DRAWS, WARM_UP = 19, 25
THIN = defaultdict(
    lambda: 4, covariate_delays=1, known=1, random_walk=8, unstructured=8, source_ar1=8
)
PRIOR = {"noise_df": 8.0, "noise_scale": 6.0, "coef_mean": 0.0, "coef_cov": 1.0}
PRIOR |= {"step_df": 8.0, "step_scale": 0.1, "ar_var": 0.1, "rho_beta": (4.0, 3.0)}


def build(name: str, data: np.ndarray, covariate: np.ndarray, prior: Any) -> Any:
    """Return a regression, with one latent if the option needs it."""
    options = OPTIONS[name] | {"noise": "diagonal", "prior": prior}
    if name == "intraclass":
        data, covariate = data.reshape(8, -1, CHANNELS), covariate.reshape(8, -1, 1)
    if "sources" in options:
        return lz.source_separation(data, 1, covariate, **options)
    if name in {"delays", "source_ar1"}:
        return lz.factor_analysis(data, 1, covariate, **options)
    return lz.regression(data, covariate, **options)


def quantities(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return what is judged: every parameter, with loadings squared since their sign is free."""
    kept = {name: value for name, value in state.items() if name != "latents"}
    return kept | ({"loading": kept["loading"] ** 2} if "loading" in kept else {})


def covered(
    name: str, spec: Any, truth: dict[str, np.ndarray], rng: np.random.Generator
) -> dict[str, float]:
    """Return, for each variable, the share of its entries that the draws' range holds."""
    sampler = spec.sampler("gibbs")
    chain = sampler.chain(sampler.start(rng), rng, WARM_UP)
    chain.advance(np.zeros(WARM_UP, bool), 1, True)
    draws = quantities(chain.advance(np.zeros(DRAWS, bool), THIN[name], False))
    inside = {
        k: (draws[k].min(0) < v) & (v < draws[k].max(0)) for k, v in quantities(truth).items()
    }
    return {variable: float(np.mean(each)) for variable, each in inside.items()}


def from_the_prior(name: str, count: int) -> list[dict[str, float]]:
    """Simulate from the graph."""
    rng = np.random.default_rng(0)
    model = build(
        name, rng.normal(size=(ROWS, CHANNELS)), rng.normal(size=ROWS), lz.LinearPrior(**PRIOR)
    )
    graph, found = Graph(model), []
    inputs = {key: values for key, (_, values) in graph.spec.row_inputs().items()}
    for _ in range(count):
        truth = graph.draw_state()
        table = replace(graph.spec.table, values=graph.draw_data(truth))
        found.append(covered(name, graph.spec.with_data(table, inputs), truth, rng))
    return found


def from_fixed_truths(name: str, count: int) -> list[dict[str, float]]:
    """Simulate with slopes, loadings, noise and correlations that stay the same."""
    rng, found = np.random.default_rng(1), []
    covariate = rng.normal(size=ROWS)
    fixed = {"coef": [[1.0, 2.0], [0.0, -1.0], [3.0, 0.5]], "noise_var": [0.5, 1.0, 2.0]}
    fixed |= {"loading": [[1.0], [1.2], [-1.5]], "rho": 0.5, "source_rho": 0.5, "ar_coef": [[0.6]]}
    fixed |= {"row_cov": np.eye(ROWS), "step_var": [0.02, 0.02]}
    graph = Graph(
        build(name, rng.normal(size=(ROWS, CHANNELS)), covariate, lz.LinearPrior(**PRIOR))
    )
    for _ in range(count):
        truth = {key: np.array(fixed[key]) for key in graph.names if key != "latents"}
        sd, shocks = truth["noise_var"][:, None] ** 0.5, rng.normal(size=(ROWS, CHANNELS, 2))
        if name == "random_walk":
            truth["coef"] = truth["coef"] + sd * truth["step_var"] ** 0.5 * shocks.cumsum(axis=0)
        elif name == "independent":
            truth["coef"] = truth["coef"] + sd * 0.5**0.5 * shocks
        memory = {"source_ar1": 0.5, "autoregressive": 0.6}.get(name, 0.0)
        latents = np.linalg.cholesky(toeplitz(memory ** np.arange(ROWS))) @ rng.normal(
            size=(ROWS, 1)
        )
        latents = {"student": rng.standard_t(4, (ROWS, 1)), "autoregressive": latents / 0.8}.get(
            name, latents
        )
        data = graph.draw_data(truth | {"latents": latents})
        truth.pop("row_cov", None)  # the truth is the prior's centre, so its coverage says nothing
        found.append(covered(name, current_recipe(build(name, data, covariate, None)), truth, rng))
    return found


def report(simulate: Any, count: int, name: str) -> None:
    """Print each variable's coverage, with the standard error over data sets."""
    warnings.simplefilter("ignore")
    with single_threaded_blas():
        found = simulate(name, count)
    shares = {variable: [each[variable] for each in found] for variable in found[0]}
    parts = (f"{k} {np.mean(v):.3f} ({stats.sem(v):.3f})" for k, v in shares.items())
    print(f"{name}: {', '.join(parts)}", flush=True)


PARTS = {"prior": from_the_prior, "default": from_fixed_truths}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help="prior, default or both")
    parser.add_argument("--options", nargs="+", default=list(OPTIONS), choices=list(OPTIONS))
    parser.add_argument("--sets", type=int, default=300, help="data sets for each option")
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        print(f"\n{part}, {arguments.sets} data sets each", flush=True)
        side_by_side(partial(report, PARTS[part], arguments.sets), arguments.options)
