"""Small models of every family, and ways to act in the middle of a fit."""

import signal
from contextlib import contextmanager
from pathlib import Path

import arviz as az
import pytest

import latentzoo as lz
from latentzoo.models.common.storage import specification_of
from latentzoo.runs import engines
from poisson_cases import CASES, build

SAVED = Path(__file__).parent / "saved" / "format1"
RATINGS = lz.datasets.applicants().data


def model_of(name):
    if name == "poisson_options":
        return build(*CASES["all-diagonal"])
    if name == "imputed":
        return lz.factor_analysis(RATINGS.iloc[:, :5].mask(RATINGS > 9), 1, noise="full")
    return specification_of(az.from_netcdf(SAVED / f"{name}.nc")).build()


@contextmanager
def after(count, action):
    """Act once, when the chains together have made more than so many draws."""
    done = []

    @contextmanager
    def progress(*_):
        def report(steps):
            done.append(steps)
            if sum(done[:-1]) <= count < sum(done):
                action()

        yield report

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engines, "progress", progress)
        yield


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def assert_same(first, second):
    assert first.posterior.equals(second.posterior)
    assert first.attrs["thin"] == second.attrs["thin"]
