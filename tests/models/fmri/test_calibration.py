"""False positives and power, on real noise and on simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import latentzoo as lz
from fmri_cases import (
    EVENTS,
    haxby_run,
    icm,
    invented_design,
    resting_design,
    resting_runs,
    scans,
    serial_noise,
    volume,
    with_response,
    z_values,
)

pytestmark = pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")


def band_pass(values, low, high, tr):
    return signal.sosfiltfilt(
        signal.butter(5, [low, high], "band", fs=1 / tr, output="sos"), values
    )


def test_maps_of_real_runs_agree(real_data):
    runs = [haxby_run(real_data, run) for run in range(1, 7)]
    maps = [z_values(bold, events, mask=mask) for bold, mask, events in runs]
    assert np.corrcoef(maps)[np.triu_indices(6, 1)].mean() >= 0.82
    assert all(z.max() > 6 for z in maps)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["real", "simulated"])
def test_invented_designs_mark_few_voxels(source, request):
    rng, rates = np.random.default_rng(0), []
    for k in range(18):
        design = invented_design(rng, 302, regular=k % 2)
        if source == "real":
            bold, mask, _ = haxby_run(request.getfixturevalue("real_data"), 1 + k // 3)
        else:
            bold, mask = serial_noise(rng, (24, 24, 1, 121), rho=rng.uniform(0.2, 0.9)), None
        rates.append(np.mean(abs(z_values(bold, design, tr=2.5, mask=mask)) > 3.3))
    assert np.mean(rates) <= 0.004


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`bold` was filtered")
@pytest.mark.parametrize("name", ["cni", "hcp"])
def test_z_is_standard_normal_at_rest(real_data, name):
    (runs, tr), rng = resting_runs(real_data, name), np.random.default_rng(0)
    designs = [resting_design(rng, tr * runs[0].shape[3], kind) for kind in [20, 46, "events"] * 4]
    z = [z_values(runs[k % len(runs)], design, tr=tr) for k, design in enumerate(designs)]
    assert np.sqrt(np.mean(np.square(z))) == pytest.approx(1, abs=0.15)
    assert np.mean(np.abs(z) > 3.3) < 0.006


def test_shared_noise_does_not_choose_the_response_of_a_map():
    rng, found = np.random.default_rng(0), []
    for _ in range(6):
        shared = 2 * (serial_noise(rng, (1, 1, 1, 200), 0.7, 0) - 1000)
        events = resting_design(rng, 400, "events")
        noise = serial_noise(rng, (200, 1, 1, 200), 0.3, 0) + shared
        bold, _ = with_response(rng, noise, events, 2.0, 0.15, late=3.0)
        idata = icm(bold, events, 2.0)
        drawn = lz.plot.response(idata).axes[0].lines[-1]
        found.append(
            (drawn.get_xdata()[drawn.get_ydata().argmax()], idata.posterior["response_peak"].item())
        )
    used, fitted = np.abs(np.transpose(found) - 8.0)
    assert used.max() <= 1.5 < fitted.max()


def test_filtered_scans_keep_their_effects_and_false_positives():
    noise = serial_noise(np.random.default_rng(0), (1500, 1, 1, 300), 0.3, 0)
    events = resting_design(np.random.default_rng(1), 300, 40)
    bold, active = with_response(np.random.default_rng(2), noise, events, 1.0, 0.5)
    held = lz.FmriPrior(peak=(4.99, 5.01), width=(0.99, 1.01), undershoot=(0.16, 0.17))
    plain = volume(icm(bold, events, 1.0, prior=held), None, "effect").ravel()
    with pytest.warns(lz.DataWarning, match=r"filtered to about 0\S* to 0\.(09|1)\d* Hz"):
        idata = icm(band_pass(bold, 0.01, 0.1, 1.0), events, 1.0, prior=held)
    effect = volume(idata, None, "effect").ravel()
    assert effect[active].mean() == pytest.approx(plain[active].mean(), rel=0.06)
    assert volume(idata).ravel()[~active].std() == pytest.approx(1, abs=0.1)


def test_a_filter_that_leaves_too_little_is_named():
    noise = serial_noise(np.random.default_rng(0), (50, 1, 1, 300), 0.3, 0)
    fast = pd.DataFrame({"onset": np.arange(-30.0, 300, 8), "duration": 4.0})
    with pytest.raises(ValueError, match=r"filtered to about .* Hz, which removed over 90%"):
        lz.fmri_activation(band_pass(noise, 0.01, 0.06, 1.0), fast, 1.0)
    with pytest.raises(ValueError, match=r"filtered to about .* Hz, which .* too few"):
        lz.fmri_activation(band_pass(scans(), 0.01, 0.03, 2.0), EVENTS, 2.0)
