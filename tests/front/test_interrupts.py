"""Ctrl-C, at any moment of any method, returns what there is or raises `KeyboardInterrupt`."""

import itertools
import os
import signal
import threading
import time
from collections import Counter
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import latentzoo as lz
from latentzoo import validation
from latentzoo.runs import nuts
from latentzoo.samplers.compiling import entry_point
from latentzoo.samplers.drivers.interrupts import guarding, holding, pressed
from linear_cases import quick_fit
from run_cases import RATINGS, after, model_of, press_ctrl_c

pytestmark = pytest.mark.filterwarnings("ignore")
TRIES = int(os.environ.get("LATENTZOO_INTERRUPTS", "0"))
ENDLESS = {"tolerance": 1e-300, "max_iterations": 10**6}
LONG = {"draws": 20_000, "tune": 2, "thin": 20, "chains": 2}


def spikes():
    simulated = lz.datasets.simulate_spikes(2, 8, 1, n_bins=600, random_seed=0)
    return lz.poisson_lds(simulated.counts, 1, simulated.clusters)


def line():
    with pm.Model() as model:
        mean = pm.Normal("level") + pm.Normal("slope") * RATINGS.iloc[:, 0].to_numpy()
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=RATINGS.iloc[:, 1])
    return model


METHODS = {
    "spike em": (spikes, "em", ENDLESS, 50),
    "spike icm": (spikes, "icm", ENDLESS, 5),
    "spike gibbs": (spikes, "gibbs", LONG | {"thin": 1, "cores": 2, "draws": 2000}, 5),
    "spike laplace": (spikes, "laplace", LONG | {"thin": 1, "cores": 1, "draws": 2000}, 5),
    "gpfa em": (lambda: model_of("hemodynamic_gpfa"), "em", ENDLESS, 5),
    "linear gibbs": (lambda: lz.factor_analysis(RATINGS, 2), "gibbs", LONG, 5),
    "linear ml": (lambda: lz.factor_analysis(RATINGS, 4), "ml", ENDLESS, 5),
    "ep": (lambda: model_of("varying_intercept"), "ep", ENDLESS | {"sites": 2}, 5),
    "hand-written gibbs": (line, "gibbs", LONG | {"cores": 1}, 3),
    "nuts": (line, "nuts", {"draws": 200_000, "tune": 20, "chains": 3, "cores": 2}, 1),
}


def interrupted(model, method, options, seconds, presses):
    """Return what became of a fit that was interrupted after so long."""

    def press():
        for _ in range(presses):
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.003)

    timer, idata = threading.Timer(seconds, press), None
    try:
        with guarding():  # which lets a late press be waited for
            timer.start()
            try:
                idata = quick_fit(model, method, **options)
            finally:
                with holding():
                    wait_for(timer)
    except KeyboardInterrupt:
        wait_for(timer)
    if idata is None:
        return "raised"
    assert all(np.isfinite(array).all() and array.size for array in idata.posterior.values())
    return "returned" if idata.attrs.get("interrupted") else "finished"


def wait_for(timer):
    while True:
        try:
            timer.join()
            return time.sleep(0.02)
        except KeyboardInterrupt:
            continue


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_interrupts_at_random_moments(name):
    build, method, options, tries = METHODS[name]
    model, rng, began = build(), np.random.default_rng(0), 0.0
    for _ in range(2):  # the first loads the kernels
        began = time.perf_counter()
        quick_fit(model, method, **options | {"draws": 1, "max_iterations": 2})
    set_up, tries = time.perf_counter() - began, TRIES or tries
    delays = [*(rng.uniform(0, 2 * set_up + 0.1, tries - 1)), 3 * set_up + 0.5]
    presses = [*(rng.choice([1, 1, 2], tries - 1)), 1]
    ends = [
        interrupted(model, method, options, *each) for each in zip(delays, presses, strict=True)
    ]
    print(name, dict(Counter(ends)))
    assert ends[-1] == "returned"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


class Pair(NamedTuple):
    first: np.ndarray
    second: np.ndarray


@entry_point
def spin(count):
    total = np.zeros(1)
    for i in range(count):
        total[0] += np.sin(total[0] + i)
    return Pair(total, total)


def test_an_interrupt_during_a_kernel_that_returns_a_record_is_raised_after_it():
    def spin_for_long():
        with guarding():
            threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()
            spin(20_000_000)
            for _ in range(3000):
                time.sleep(0.01)

    spin(1)
    with pytest.raises(KeyboardInterrupt):
        spin_for_long()


def test_a_held_press_is_noted_and_a_second_is_raised():
    with guarding(), holding():
        press_ctrl_c()
        assert pressed()
        with pytest.raises(KeyboardInterrupt):
            press_ctrl_c()
    assert not pressed()


def test_a_programs_own_handler_is_left_alone():
    seen, model = [], lz.factor_analysis(RATINGS, 1)
    before = signal.signal(signal.SIGINT, lambda *_: seen.append(True))
    try:
        with after(5, press_ctrl_c):
            idata = quick_fit(model, draws=50)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (seen, idata.posterior.sizes["draw"]) == ([True], 50)


def test_a_programs_own_keyboard_interrupt_counts_as_a_press(tmp_path):
    def handler(*_):
        raise KeyboardInterrupt("its own")

    model, options = lz.factor_analysis(RATINGS, 1), {"checkpoint": tmp_path / "run.npz", "tune": 0}
    before = signal.signal(signal.SIGINT, handler)
    try:
        with after(500, press_ctrl_c):
            idata = quick_fit(model, draws=10**5, **options)
    finally:
        assert signal.signal(signal.SIGINT, before) is handler
    assert idata.attrs["interrupted"]
    with pytest.raises(ValueError, match="already has"):
        quick_fit(model, draws=idata.posterior.sizes["draw"] - 1, **options)


@pytest.mark.parametrize(("made", "kept"), [([9, 9, 2, 0], (2, 9)), ([5, 4, 6, 5], (4, 4))])
def test_interrupted_nuts_keeps_the_most_draws_that_chains_share(made, kept, monkeypatch):
    values = np.where(np.arange(9) < np.array(made)[:, None], 1.0, np.nan)
    group = xr.Dataset({"x": (("chain", "draw"), values)})
    monkeypatch.setattr(nuts, "pressed", lambda: True)
    groups = nuts._finished(xr.DataTree.from_dict({"posterior": group, "sample_stats": group}), 1)
    assert groups["posterior"]["x"].shape == kept
    assert groups["posterior"]["x"].notnull().all()


@pytest.mark.parametrize("fits_before", [0, 1, 3])
def test_cross_validation_stops_and_scores_only_what_was_finished(fits_before, monkeypatch):
    def search():
        options = {"folds": 2, "random_seed": 0, "progressbar": False}
        return lz.cross_validate(lz.factor_analysis, RATINGS, [1, 2, 3], **options)

    def fit(*arguments, **options):
        with after(1 if next(calls) == fits_before else np.inf, press_ctrl_c):
            return lz.fit(*arguments, **options)

    whole, calls = search(), itertools.count()
    monkeypatch.setattr(validation, "fit", fit)
    if fits_before < 2:
        with pytest.raises(KeyboardInterrupt):
            search()
    else:
        with pytest.warns(UserWarning, match="not finished have no score"):
            table = search()
        assert table["score"].tolist() == pytest.approx(
            [whole["score"][1], np.nan, np.nan], nan_ok=True
        )
    assert next(calls) == fits_before + 1
