"""Long fits lose nothing: checkpoints, lost workers and executors."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster

import latentzoo as lz
from latentzoo.models.common.specification import FAMILIES
from latentzoo.samplers.base import Chain
from latentzoo.samplers.drivers import archive
from latentzoo.samplers.drivers.executors import ExecutorChain
from latentzoo.samplers.drivers.records import Store
from latentzoo.samplers.drivers.workers import WorkerLost
from linear_cases import quick_fit
from poisson_cases import build
from run_cases import RATINGS, SAVED, after, assert_same, model_of, press_ctrl_c

pytestmark = [
    pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
SHORT = {"draws": 12, "tune": 84, "chains": 2, "cores": 1}


@pytest.mark.interpreted
@pytest.mark.parametrize("name", [*FAMILIES, "imputed"])
def test_every_family_makes_the_same_draws_in_pymcs_workers(name):
    model = model_of(name)
    options = {"tune": 3, "chains": 2, "random_seed": 0, "compute_convergence_checks": False}
    step = lz.BlockedGibbs(model=model)
    here, apart = (
        pm.sample(4, step=step, model=model, cores=cores, quiet=True, **options) for cores in (1, 2)
    )
    assert here.posterior.equals(apart.posterior)


@pytest.mark.parametrize("name", [*FAMILIES, "poisson_options", "imputed"])
def test_every_family_resumes_to_the_draws_of_an_unbroken_run(name, tmp_path, monkeypatch):
    model, path = model_of(name), tmp_path / "run.npz"
    monkeypatch.setattr(Chain, "batch_seconds", 0.0)
    for count in (30, 70):  # in each half of the warm-up
        with after(count, press_ctrl_c), pytest.raises(KeyboardInterrupt):
            quick_fit(model, checkpoint=path, **SHORT)
    monkeypatch.undo()
    quick_fit(model, checkpoint=path, **SHORT | {"draws": 5})
    resumed = lz.fit(model, checkpoint=path, progressbar=False, **SHORT)
    assert resumed.attrs["random_seed"] == "0"
    assert_same(resumed, quick_fit(model, **SHORT))
    with np.load(path, allow_pickle=False) as file:
        assert all(array.dtype.kind != "O" for array in file.values())
        assert '"_' not in str(file["header"])  # no private name


def kill_a_worker():
    multiprocessing.active_children()[0].kill()


def test_a_killed_worker_leaves_the_draws_so_far_and_the_checkpoint(tmp_path):
    model, path = build("diagonal"), tmp_path / "run.npz"
    options = {"draws": 400, "tune": 10, "chains": 2, "cores": 2, "align": False}
    whole = quick_fit(model, **options)
    with after(200, kill_a_worker), pytest.warns(UserWarning, match="worker.*draws made so far"):
        partial = quick_fit(model, checkpoint=path, **options).posterior.to_dataset()
    assert 0 < partial.sizes["draw"] < 400
    assert partial.equals(whole.posterior.to_dataset().isel(draw=slice(partial.sizes["draw"])))
    assert_same(quick_fit(model, checkpoint=path, **options), whole)
    with after(0, kill_a_worker), pytest.raises(WorkerLost, match="ended early"):
        quick_fit(model, **options | {"tune": 400})


@pytest.mark.slow
def test_a_killed_process_is_resumed(tmp_path):
    path, options = tmp_path / "run.npz", {"draws": 4000, "tune": 20, "thin": 40, "chains": 2}
    script = (
        "import sys, latentzoo as lz\n"
        "from latentzoo.samplers.drivers import checkpoint\n"
        "checkpoint._LEAST_SECONDS = 0.05\n"
        "model = lz.factor_analysis(lz.datasets.applicants().data, 1)\n"
        f"lz.fit(model, random_seed=0, checkpoint=sys.argv[1], **{options | {'draws': 10**5}})"
    )
    with subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.DEVNULL) as child:
        try:
            while child.poll() is None and not (path.exists() and path.stat().st_size > 50_000):
                time.sleep(0.01)
        finally:
            child.kill()
    assert child.returncode < 0
    header, arrays = archive.read_archive(path, "chains", 2)
    chains = archive.unflatten(header["run"], arrays)["chains"]
    options["draws"] = 50 + max(chain["drawn"] for chain in chains)
    assert options["draws"] > 50
    model = lz.factor_analysis(RATINGS, 1)
    assert_same(quick_fit(model, checkpoint=path, **options), quick_fit(model, **options))


def test_other_checkpoints_are_refused_and_left_intact(tmp_path):
    model, path = lz.factor_analysis(RATINGS, 1), tmp_path / "run.npz"
    first = quick_fit(model, checkpoint=path, **SHORT)
    whole, swapped = path.read_bytes(), RATINGS.iloc[[1, 0, *range(2, len(RATINGS))]]
    for other, options, message in [
        (lz.factor_analysis(swapped, 1), {}, "other data"),
        (lz.factor_analysis(RATINGS, 2), {}, "other options"),
        (lz.factor_analysis(RATINGS, 1, prior=lz.LinearPrior(noise_df=3)), {}, "other prior"),
        (model, {"random_seed": 1}, "other `random_seed`"),
        (model, {"chains": 3}, "other `chains`"),
        (model, {"tune": 5}, "other `tune`"),
        (model, {"start": first}, "other `start`"),
        (model, {"draws": 5}, "already has 12 draws"),
    ]:
        with pytest.raises(ValueError, match=message):
            quick_fit(other, checkpoint=path, **SHORT | options)
        assert path.read_bytes() == whole
    with pytest.raises(ValueError, match="another `method`"):
        quick_fit(model_of("varying_intercept"), "ep", sites=2, checkpoint=path)
    for content in (whole[: len(whole) // 2], whole[:-9], b"", b"notes"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            quick_fit(model, checkpoint=path, **SHORT)
        assert path.read_bytes() == content
    with pytest.raises(ValueError, match="another `method`"):
        quick_fit(model, checkpoint=shutil.copy(SAVED / "checkpoint.npz", tmp_path))
    with pytest.raises(ValueError, match="folder that exists"):
        quick_fit(model, checkpoint=tmp_path / "nowhere" / "run.npz")
    with pytest.raises(TypeError, match="`checkpoint` is for Gibbs"):
        quick_fit(model, "em", checkpoint=path)
    with pytest.raises(TypeError, match="`executor` is a int"):
        quick_fit(model, executor=2)


def folds(**options):
    return lz.cross_validate(
        lambda data, n: lz.factor_analysis(data, n),
        RATINGS,
        [1, 2],
        folds=2,
        random_seed=0,
        progressbar=False,
        **options,
    )


@pytest.mark.slow
def test_an_executor_gives_the_local_results(monkeypatch):
    monkeypatch.setattr(ExecutorChain, "batch_seconds", 0.05)
    model = model_of("poisson_options")
    with ThreadPoolExecutor(2) as pool:
        assert_same(quick_fit(model, executor=pool, **SHORT), quick_fit(model, **SHORT))
        assert folds(executor=pool).equals(folds())


def test_a_broken_pool_leaves_the_draws_so_far(monkeypatch):
    model, waiting, write = lz.factor_analysis(RATINGS, 1), [0, 1], Store.write

    def write_and_kill_once_both_have_drawn(store, chain, *arguments):
        write(store, chain, *arguments)
        if chain in waiting:
            waiting.remove(chain)
            if not waiting:
                kill_a_worker()

    monkeypatch.setattr(Store, "write", write_and_kill_once_both_have_drawn)
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.warns(UserWarning, match="`executor` was lost.*draws made so far"),
    ):
        idata = quick_fit(model, executor=pool, draws=10**5, tune=0, chains=2)
    assert 0 < idata.posterior.sizes["draw"] < 10**5


@pytest.mark.slow
def test_a_dask_cluster_gives_the_local_results_and_survives_a_lost_worker(monkeypatch):
    monkeypatch.setattr(ExecutorChain, "batch_seconds", 0.2)
    model, loopback = model_of("poisson_options"), {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        assert folds(executor=client).equals(folds())
        victim = min(client.nthreads())

        def stop():
            with pytest.raises(OSError):  # noqa: PT011  (the worker cannot answer)
                client.run(os._exit, 1, workers=[victim])

        with after(60, stop):
            spread = quick_fit(model, executor=client, **SHORT)
        assert victim not in client.nthreads()
    assert_same(spread, quick_fit(model, **SHORT))
