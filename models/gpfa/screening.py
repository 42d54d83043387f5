"""What the spectrum of the scans says about their noise."""

from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.linalg import eigh
from scipy.signal import get_window

from latentzoo.models.common.checks import listing
from latentzoo.models.common.scales import constant_columns
from latentzoo.models.common.table import Table
from latentzoo.samplers.kernels.dense import Array

_LEAST_SCANS = 32
_HEMODYNAMIC_LIMIT = 0.125  # Hz; the canonical response passes a twentieth of the power there
_MOST_FACTORS = 4


class Periodogram(NamedTuple):
    """The transforms of all runs, in order of frequency."""

    share: Array  # of the highest frequency
    waves: np.ndarray  # (frequency, region)


def require_varying(table: Table) -> None:
    """Refuse regions that are flat."""
    if (flat := constant_columns(table.values)).any():
        raise ValueError(
            f"`bold` is flat in region {listing(table.columns[flat])}, which therefore has no "
            "response to estimate and would have no noise. Drop those regions."
        )


def periodogram(table: Table, window: str | tuple[str, float]) -> Periodogram | None:
    """Transform the standardised runs with their gaps bridged; None if all are too short."""
    values = table.values - np.nanmean(table.values, axis=0)
    shares, waves = [], []
    for run in table.split(values / np.nanstd(values, axis=0)):
        time, seen = np.arange(len(run)), ~np.isnan(run)
        if seen.any(axis=1).sum() >= _LEAST_SCANS:
            bridged = np.zeros(run.shape)
            for i in np.flatnonzero(seen.any(axis=0)):
                bridged[:, i] = np.interp(time, time[seen[:, i]], run[seen[:, i], i])
            tapered = (bridged - bridged.mean(axis=0)) * get_window(window, len(run))[:, None]
            waves.append(rfft(tapered, axis=0, norm="ortho")[1:])
            shares.append(2.0 * np.arange(1, len(waves[-1]) + 1) / len(run))
    if not waves:
        return None
    order = np.argsort(np.concatenate(shares), kind="stable")
    return Periodogram(np.concatenate(shares)[order], np.vstack(waves)[order])


def _next_component(correlation: Array, count: int) -> float:
    """Fit `count` factors, and return the next eigenvalue in units of the noise that is left."""
    noise, size = np.ones(len(correlation)), len(correlation)
    for _ in range(20 if count else 1):
        scaled = correlation / np.sqrt(np.outer(noise, noise))
        values, axes = eigh(scaled, subset_by_index=(size - count - 1, size - 1))
        noise = np.maximum(
            1.0 - noise * (axes[:, 1:] ** 2 @ np.maximum(values[1:] - 1.0, 0.0)), 1e-3
        )
    return float(values[0])


def count_noise_factors(table: Table, tr: float) -> int:
    """Count the components that regions share at frequencies too fast to be hemodynamic.

    Those are the eigenvalues of the correlation there that pass, by a fifth, the largest that
    independent noise of the remaining size would give (Marchenko and Pastur 1967).
    """
    if (found := periodogram(table, ("tukey", 0.2))) is None:
        return 0
    fast = found.waves[found.share > max(0.5, 2.0 * tr * _HEMODYNAMIC_LIMIT)]
    regions = fast.shape[1]
    if len(fast) < _LEAST_SCANS // 4:
        return 0
    # Every frequency and every region counts alike.
    values = fast / (np.linalg.norm(fast, axis=1, keepdims=True) + 1e-300)
    values = np.vstack([values.real, values.imag])
    values /= np.linalg.norm(values, axis=0) + 1e-300
    edge = (1.0 + np.sqrt(regions / len(values))) ** 2
    most, correlation = min(_MOST_FACTORS, regions // 4), values.T @ values
    return next((n for n in range(most) if _next_component(correlation, n) <= 1.2 * edge), most)


def low_pass_edge(table: Table, tr: float) -> float | None:
    """Return the frequency, in Hz, above which a filter has removed the power, if one has.

    Noise leaves a floor under the spectrum, and a signal fades into it gently. A filter leaves no
    floor, or a cliff above what its gaps and ends have leaked.
    """
    if (found := periodogram(table, "hann")) is None:
        return None
    power = np.median(np.abs(found.waves) ** 2, axis=1)

    def level(low: float, high: float) -> float:
        within = (found.share >= low) & (found.share <= high)
        return float(np.median(power[within])) if within.sum() >= 3 else np.nan

    edges = np.geomspace(0.05, 0.85, 40)
    before = np.array([level(0.7 * edge, 0.95 * edge) for edge in edges])
    after = np.array([level(1.05 * edge, 1.35 * edge) for edge in edges])
    drop = np.nan_to_num(before / (after + 1e-300))
    top, floor = np.nanmax(before, initial=0.0), level(0.85, 1.0)
    if not (floor < 1e-5 * top or (drop.max() > 50.0 and floor < 1e-2 * top)):
        return None
    return float(edges[before >= 1e-2 * top].max() * 0.825 / (2.0 * tr))
