"""Expectation propagation beside full-data samplers and consensus Monte Carlo."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import xarray as xr

import latentzoo as lz
from common import real_data, timed
from ep_cases import discrepancy, logistic_data, logistic_model
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.intercept.sites import exact_moments

QUIET = {"random_seed": 0, "progressbar": False}


def number_of_sites() -> None:
    """The varying intercept against its exact posterior, as the sites get smaller."""
    sky = lz.datasets.simulate_sky(random_seed=0).data
    models = {"simulated sky": lz.varying_intercept(sky["ultraviolet"], sky["dust"], sky["bin"])}
    if folder := real_data():
        homes = lz.read_table(folder / "radon" / "radon_all.csv")
        models["radon"] = lz.varying_intercept(homes["log_radon"], homes["floor"], homes["fips"])
    for name, model in models.items():
        mean, cov = exact_moments(current_recipe(model).problem)
        lz.fit(model, draws=10, **QUIET)
        print(
            f"{name}: Gibbs on all the data takes "
            f"{lz.fit(model, **QUIET).attrs['sampling_time']:.2f} s"
        )
        for sites in (2, 6, 30, 120, 360):
            idata, sd = lz.fit(model, "ep", sites=sites, **QUIET), np.sqrt(np.diag(cov))
            error = abs(idata["ep_approximation"]["mean"] - mean) / sd
            ratio = np.sqrt(np.diag(idata["ep_approximation"]["cov"])) / sd
            print(
                f"  {sites} sites: means within {error.max():.4f} sd, sds {ratio.min():.4f} to "
                f"{ratio.max():.4f} x,",
                f"{idata['ep_history'].sizes['round']} rounds, {idata.attrs['sampling_time']:.1f} "
                f"s, converged {idata.attrs['converged']}",
                flush=True,
            )


def nuts(model: pm.Model, draws: int, seed: int) -> xr.DataTree:
    """Run nutpie on two cores."""
    return pm.sample(
        draws,
        chains=2,
        model=model,
        nuts_sampler="nutpie",
        target_accept=0.9,
        random_seed=seed,
        quiet=True,
    )


def consensus(parts: list) -> xr.DataTree:
    """Average the parts' draws by their precisions, each under a share of the prior."""
    draws, seconds = [], 0.0
    for seed, part in enumerate(parts):
        with logistic_model(part) as model:
            prior = pm.logp(model["mean"], model["mean"]) + pm.logp(
                model["spread"], model["spread"]
            )
            pm.Potential("share", (1 / len(parts) - 1) * (prior + pm.math.log(model["spread"])))
        posterior = nuts(model, 1000, seed)["posterior"]
        seconds += posterior.attrs["sampling_time"]
        draws.append(np.concatenate([posterior["mean"], np.log(posterior["spread"])], axis=-1))
    weights = [np.linalg.inv(np.cov(each.reshape(-1, 4).T)) for each in draws]
    pooled = sum(each @ w for each, w in zip(draws, weights, strict=True)) @ np.linalg.inv(
        sum(weights)
    )
    dims = ("chain", "draw", "term")
    posterior = xr.Dataset(
        {"mean": (dims, pooled[..., :2]), "spread": (dims, np.exp(pooled[..., 2:]))}
    )
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs={"sampling_time": seconds}), "posterior": posterior}
    )


def logistic() -> None:
    """A simulated logistic regression with varying slopes: 96 groups of 40 rows, in 6 sites."""
    data, names = logistic_data(96, 40), ["mean", "spread"]
    parts = [part for _, part in data.groupby(data["group"] % 6)]
    reference = nuts(logistic_model(data), 10_000, 0)

    def ep(tilted: str) -> xr.DataTree:
        with ProcessPoolExecutor(2) as pool:
            return lz.expectation_propagation(
                logistic_model, parts, names, pool, tilted=tilted, chains=2, **QUIET
            )

    runs = {
        "full-data nutpie": lambda: nuts(logistic_model(data), 1000, 1),
        "consensus": lambda: consensus(parts),
        "EP, NUTS": lambda: ep("nuts"),
        "EP, Laplace": lambda: ep("laplace"),
    }
    mean = {name: reference["posterior"][name].to_numpy().mean(axis=(0, 1)) for name in names}
    sd = {name: reference["posterior"][name].to_numpy().std(axis=(0, 1)) for name in names}
    for name, run in runs.items():
        idata, total = timed(run)
        sampling = (idata.attrs | idata["posterior"].attrs)["sampling_time"]
        error, low, high = discrepancy(idata, mean, sd)
        rounds = idata["ep_history"].sizes["round"] if "ep_history" in idata.children else 1
        print(
            f"{name}, {rounds} rounds: means within {error:.2f} sd, sds {low:.2f} to {high:.2f} x; "
            f"{sampling:.1f} s, {total:.0f} s with compiling",
            flush=True,
        )


PARTS = {part.__name__: part for part in (number_of_sites, logistic)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[part].__doc__}", flush=True)
        PARTS[part]()
