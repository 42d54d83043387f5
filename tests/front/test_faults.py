"""No fault of the disk, of memory or of a chain loses finished draws."""

import errno
import json
import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pymc as pm
import pytensor
import pytest

import latentzoo as lz
from latentzoo import extras
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.runs.identity import graph_identity
from latentzoo.samplers.drivers import archive, memory
from latentzoo.samplers.linear.sweeps import LinearSampler, _LinearChain
from latentzoo.samplers.open.derived import Derived
from linear_cases import quick_fit
from run_cases import RATINGS, after, assert_same, model_of

pytestmark = pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")
SHORT = {"draws": 40, "tune": 10, "chains": 2, "cores": 1}
X, Y = RATINGS.iloc[:, 0].to_numpy(float), RATINGS.iloc[:, 1].to_numpy(float)


@pytest.fixture(scope="module")
def factors():
    return lz.factor_analysis(RATINGS, 2)


@pytest.mark.parametrize("method", ["gibbs", "ep"])
def test_a_full_disk_costs_only_the_checkpoint(method, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    model, path = model_of("varying_intercept"), tmp_path / "run.npz"
    options = SHORT if method == "gibbs" else {"sites": 2, "draws": 40}
    quick_fit(model, method, checkpoint=path, **options | {"draws": 5, "max_iterations": 1})
    before = path.read_bytes()
    monkeypatch.setattr(archive.os, "fsync", full)
    with pytest.warns(UserWarning, match=r"could not be written \(No space") as caught:
        idata = quick_fit(model, method, checkpoint=path, **options)
    assert sum("written" in str(warning.message) for warning in caught) == 1
    assert idata.posterior.equals(quick_fit(model, method, **options).posterior)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_a_checkpoint_in_use_is_refused_and_then_free(factors, tmp_path):
    options, second = SHORT | {"checkpoint": tmp_path / "run.npz"}, []
    with ThreadPoolExecutor(1) as pool:

        def try_too():
            second.append(pool.submit(quick_fit, factors, **options).exception())

        with after(0, try_too):
            first = quick_fit(factors, **options)
    assert "in use by another fit" in str(second[0])
    assert_same(quick_fit(factors, **options), first)


@pytest.mark.filterwarnings("ignore:The latents would exceed")
@pytest.mark.parametrize("first", [10, 37])
def test_more_draws_thin_the_saved_latents_further(factors, first, tmp_path):
    options = SHORT | {"checkpoint": tmp_path / "run.npz", "latent_budget": 2e4, "align": False}
    early = quick_fit(factors, **options | {"draws": first})
    late = quick_fit(factors, **options | {"draws": 100})
    assert late.posterior["loading"][:, :first].equals(early.posterior["loading"])
    kept = late.thinned_posterior["latents"].sel(draw=slice(first - 1))
    saved = early["thinned_posterior" if first > 10 else "posterior"]["latents"]
    assert kept.equals(saved.sel(draw=kept["draw"]))
    assert late.thinned_posterior["latents"].nbytes <= 2e4


@pytest.mark.filterwarnings("ignore:The latents would exceed")
@pytest.mark.parametrize("change", ["revision", "attributes", "fields"])
def test_a_changed_sweep_keeps_its_draws_and_warms_up_again(factors, change, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    options = SHORT | {"checkpoint": path, "align": False, "latent_budget": 2e4}
    early, starts, begin = quick_fit(factors, **options), [], LinearSampler.chain
    header, arrays = archive.read_archive(path, "chains", 2)
    old, new = {
        "revision": ('"revision": 0', '"revision": -1'),
        "attributes": ('"written"', '"scribbled"'),
        "fields": ('"source_cov"', '"cov_of_sources"'),
    }[change]
    archive.write_archive(path, json.loads(json.dumps(header).replace(old, new)), arrays)
    assert_same(quick_fit(factors, **options), early)  # there is nothing to go on with
    monkeypatch.setattr(
        LinearSampler, "chain", lambda *given: starts.append(given[1]) or begin(*given)
    )
    with pytest.warns(UserWarning, match="sampler has changed.*warms up again"):
        late = quick_fit(factors, **options | {"draws": 44})
    assert late.posterior["loading"][:, :40].equals(early.posterior["loading"])
    last = early.posterior["loading"].sel(draw=early.thinned_posterior["draw"][-1])
    assert np.array_equal([start["loading"] for start in starts[-2:]], last)
    assert "changed" not in quick_fit(factors, **options | {"draws": 48}).attrs["warnings"]


def regression(y=Y, x=X, wall=50.0, width=3.0, weight=1.0, noise=pm.Normal, shown=False):
    with pm.Model() as model:
        slope, x = pm.Normal("slope", 0, width), pm.Data("x", x)
        mean = pm.Normal("level", 0, 1e10) + slope * x
        noise("y", mean, pm.HalfNormal("sd"), observed=y)
        pm.Potential("wall", -1e3 * pm.math.maximum(pm.Normal("apart") - wall, 0) ** 2)
        pm.CustomDist(
            "own", logp=lambda value: -weight * pm.math.maximum(value**2, 25), initval=0.0
        )
        if shown:
            pm.Deterministic("doubled", 2 * slope)
    return model


@pytest.mark.interpreted
@pytest.mark.filterwarnings("ignore::latentzoo.UpdateWarning")
def test_a_checkpoint_belongs_to_one_hand_written_model(tmp_path):
    options = {"draws": 4, "tune": 3, "chains": 1, "checkpoint": tmp_path / "run.npz"}
    nudge = 1e-6 * (np.arange(len(Y)) == 5)
    quick_fit(regression(), **options | {"draws": 2})
    for change in [
        {"y": Y + nudge},
        {"x": X + nudge},
        {"wall": 60.0},
        {"width": 3.1},
        {"weight": 2.0},
        {"noise": pm.Logistic},
    ]:
        with pytest.raises(ValueError, match="of a run with other"):
            quick_fit(regression(**change), **options)
    resumed = quick_fit(regression(shown=True), **options)
    assert_same(resumed, quick_fit(regression(shown=True), **options | {"checkpoint": None}))


def identity_of_a_loop(rate):
    with pm.Model() as model:
        first = pm.Normal("first")
        path = pytensor.scan(
            lambda x: rate * x, outputs_info=first, n_steps=4, return_updates=False
        )
        pm.Normal("y", path, observed=Y[:4])
    return graph_identity(Derived(model, check=False).graph).exact


@pytest.mark.interpreted
def test_a_graph_is_known_down_to_its_loops():
    assert identity_of_a_loop(0.5) == identity_of_a_loop(0.5) != identity_of_a_loop(0.6)


@pytest.mark.parametrize("fault", ["singular", "not finite", "bug"])
def test_a_chain_that_fails_leaves_its_draws(factors, fault, monkeypatch):
    whole, advance = quick_fit(factors, align=False, **SHORT), _LinearChain.advance

    def failing(chain, keep, thin, tuning):
        made = advance(chain, keep, thin, tuning)
        chain.count = getattr(chain, "count", 0) + keep.sum()
        if chain.count > 20 and fault != "not finite":
            raise np.linalg.LinAlgError if fault == "singular" else ZeroDivisionError("oh")
        return made | {"coef": made["coef"] + (np.nan if chain.count > 20 else 0.0)}

    monkeypatch.setattr(_LinearChain, "batch_seconds", 0.0)
    monkeypatch.setattr(_LinearChain, "advance", failing)
    cause = {"singular": "near-copies", "not finite": "'coef'.*not finite", "bug": "Division.*oh"}
    with pytest.warns(lz.ConvergenceWarning, match=f"A chain failed.*{cause[fault]}"):
        idata = quick_fit(factors, align=False, **SHORT)
    assert not idata.attrs["converged"]
    assert idata.posterior["coef"].equals(whole.posterior["coef"][:, :20])


@pytest.mark.parametrize("stage", ["align", "review"])
@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt, np.linalg.LinAlgError])
def test_a_fault_after_sampling_returns_the_raw_draws(factors, stage, error, monkeypatch):
    def failing(*_):
        raise error

    raw, aligned = (quick_fit(factors, align=align, **SHORT) for align in (False, True))
    with monkeypatch.context() as patch:
        patch.setattr(LinearSpecification, stage, failing)
        with pytest.warns(lz.ConvergenceWarning, match=f"unaligned.*{error.__name__}"):
            idata = quick_fit(factors, **SHORT)
    assert (idata.attrs["converged"], idata.attrs["aligned"]) == (0, 0)
    assert_same(idata, raw)
    assert lz.align(idata).posterior.equals(aligned.posterior)


@pytest.mark.interpreted
@pytest.mark.parametrize("method", ["gibbs", "nuts"])
def test_extras_that_would_not_fit_are_left_out(method, monkeypatch):
    with pm.Model() as model:
        slope = pm.Normal("slope")
        pm.Deterministic("small", 2 * slope)
        pm.Normal("y", pm.Deterministic("large", slope * np.ones(2000)), observed=np.zeros(2000))
    for module in (memory, extras):
        monkeypatch.setattr(module, "free_memory", lambda: 1e6)
    options = SHORT | ({"nuts_sampler": "pymc"} if method == "nuts" else {})
    with pytest.warns(UserWarning, match="left out") as caught:
        idata = quick_fit(model, method, log_likelihood=True, **options)
    said = " ".join(str(warning.message) for warning in caught)
    assert "['large'] would not fit" in said
    assert "log likelihood is left out" in said
    assert set(idata.posterior) == {"slope", "small"}
    assert pm.compute_deterministics(
        idata.posterior.to_dataset().isel(draw=[0]), model=model, progressbar=False
    )["large"].shape == (2, 1, 2000)
    with pytest.raises(MemoryError, match="would need"):
        quick_fit(model, method, **options | {"draws": 10**6})


@pytest.mark.skipif(not psutil.LINUX, reason="other systems do not enforce these limits")
@pytest.mark.parametrize(("kind", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_limit_on_the_process_refuses_the_run_before_it_starts(factors, kind, used):
    process, kind = psutil.Process(), getattr(psutil, kind)
    before = process.rlimit(kind)
    process.rlimit(kind, (getattr(process.memory_info(), used) + 10**9, before[1]))
    try:
        assert memory.free_memory() == pytest.approx(1e9, rel=0.05)
        with pytest.raises(MemoryError, match=r"would need .* and 1.0 GB is free"):
            quick_fit(factors, draws=200_000)
    finally:
        process.rlimit(kind, before)


@pytest.mark.parametrize(
    ("listing", "files", "limit"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "5000"}, 5000),
        ("5:cpu:/a\n4:memory:/a", {"memory/a/memory.limit_in_bytes": "700\n"}, 700),
        ("0::/", {"memory.max": "max"}, np.inf),
    ],
)
def test_the_limit_of_a_container_or_a_scheduler_is_found(listing, files, limit, tmp_path):
    for name, text in (files | {"listing": listing}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory._group_limit(tmp_path / "listing", tmp_path) == limit


def run_script(path, code, **environment):
    path.write_text(textwrap.dedent(code))
    options = {"capture_output": True, "text": True, "timeout": 300, "cwd": path.parent}
    return subprocess.run([sys.executable, path], env=os.environ | environment, **options)


@pytest.mark.slow
def test_a_script_without_a_main_guard_is_told_to_add_one(tmp_path):
    code = """
        import numpy as np, latentzoo as lz
        from latentzoo.samplers.drivers import workers
        workers.START_METHOD = "spawn"
        data = np.random.default_rng(0).normal(size=(20_000, 4))  # more than a pipe holds
        model = lz.factor_analysis(data, 1, row_correlation="ar1")
        lz.fit(model, draws=1, tune=0, chains=2, cores=2, progressbar=False)
    """
    last = run_script(tmp_path / "analysis.py", code).stderr.splitlines()[-1]
    assert "WorkerLost" in last
    assert '__name__ == "__main__"' in last


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: bytes(len(data))])
def test_a_damaged_kernel_cache_is_rebuilt(suffix, damage, tmp_path, monkeypatch):
    (tmp_path / "cached_kernel.py").write_text(
        "from latentzoo.samplers.compiling import entry_point\n"
        "def compiled():\n    @entry_point\n    def triple(x): return 3 * x\n    return triple\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cached_kernel", raising=False)
    compiled = __import__("cached_kernel").compiled
    first = compiled()
    assert first(1.0) == 3.0
    (file,) = Path(first.stats.cache_path).glob(f"*triple*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    rebuilt, loaded = compiled(), compiled()
    assert (rebuilt(2.0), loaded(3.0)) == (6.0, 9.0)
    assert [len(each.stats.cache_hits) for each in (rebuilt, loaded)] == [0, 1]
