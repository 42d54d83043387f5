"""fMRI activation beside nilearn's GLM: cost at whole-brain size, and maps of real runs."""

import argparse
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel, make_first_level_design_matrix

import latentzoo as lz
from common import in_new_process, real_data, timed
from fmri_cases import (
    haxby_run,
    invented_design,
    resting_design,
    resting_runs,
    serial_noise,
    with_response,
    z_values,
)

TR = 4.0


def whole_brain() -> tuple[nib.Nifti1Image, nib.Nifti1Image, pd.DataFrame]:
    """Simulate the book's size: 64 x 64 x 24 voxels, 128 scans and 2 conditions; 2% respond."""
    rng, events = np.random.default_rng(0), lz.datasets.simulate_activation(0).events
    slabs = [serial_noise(rng, (64, 64, 4, 128), 0.4).astype(np.float32) for _ in range(6)]
    values = np.concatenate(slabs, axis=2)
    late = make_first_level_design_matrix(
        TR * np.arange(128), events.assign(onset=events.onset + 2)
    )
    values[10:20, 10:20, 5:15] += 15 * late["source1"].to_numpy()
    values[40:50, 40:50, 5:15] += 15 * late["source2"].to_numpy()
    mask = nib.Nifti1Image(np.ones(values.shape[:3], np.uint8), np.eye(4))
    return nib.Nifti1Image(values, np.eye(4)), mask, events


def nilearn_map(bold: object, events: pd.DataFrame, tr: float, mask: object, name: str) -> object:
    """Return the z map of nilearn's GLM with its defaults."""
    return FirstLevelModel(t_r=tr, mask_img=mask).fit(bold, events).compute_contrast(name)


def cost(method: str, reference: str) -> float:
    """Time from the image to the z map; Gibbs makes 1,000 sweeps, or 50 if unconstrained."""
    warnings.simplefilter("ignore")
    bold, mask, events = whole_brain()

    def analyse(bold: object, mask: object, draws: int) -> object:
        if method == "nilearn":
            return nilearn_map(bold, events, TR, mask, "source1")
        model = lz.fmri_activation(bold, events, TR, mask, reference=reference)
        options = {"draws": draws, "tune": 0, "chains": 1, "thin": 1} if method == "gibbs" else {}
        return lz.activation_map(lz.fit(model, method, progressbar=False, **options), "source1")

    analyse(bold.slicer[:4, :4, :2], mask.slicer[:4, :4, :2], 10)  # imports and cached kernels
    return timed(lambda: analyse(bold, mask, 1000 if reference == "learned" else 50))[1]


def whole_brain_costs(references: list[str]) -> None:
    """Print seconds and peak memory."""
    peer, memory = in_new_process(cost, "nilearn", "")
    print(f"nilearn: {peer:.1f} s, {memory:.2f} GB")
    for reference in references:
        for method in ("icm", "gibbs"):
            seconds, memory = in_new_process(cost, method, reference)
            print(
                f"{reference} {method}: {seconds:.1f} s, {seconds / peer:.1f} x, {memory:.2f} GB",
                flush=True,
            )


def maps(designs: int) -> None:
    """Print the agreement between real runs, and the mean (worst) share that null designs mark."""
    if (folder := real_data()) is None:
        return
    runs = [haxby_run(folder, run) for run in range(1, 7)]

    def theirs(bold: object, events: pd.DataFrame, mask: object) -> np.ndarray:
        z = nilearn_map(bold, events.assign(trial_type="any"), 2.5, mask, "any").get_fdata()
        return z[z != 0]

    analyses = {
        "default": lambda bold, events, mask: z_values(bold, events, tr=2.5, mask=mask),
        "unconstrained": lambda bold, events, mask: z_values(
            bold, events, tr=2.5, mask=mask, reference="unconstrained"
        ),
        "nilearn": theirs,
    }
    everywhere = nib.Nifti1Image(np.ones((24, 24, 1)), np.eye(4))
    for name, analyse in analyses.items():
        agreement = np.corrcoef([analyse(bold, events, mask) for bold, mask, events in runs])
        rng, rates = np.random.default_rng(1), []
        for k in range(designs if name == "default" else designs // 5):
            design, (bold, mask, _) = invented_design(rng, 302, k // 6 % 2), runs[k % 6]
            noise = nib.Nifti1Image(
                serial_noise(rng, (24, 24, 1, 121), rng.uniform(0.2, 0.9)), np.eye(4)
            )
            rates.append(
                [
                    np.mean(abs(analyse(b, design, m)) > 3.3)
                    for b, m in ((bold, mask), (noise, everywhere))
                ]
            )
        mean, worst = 100 * np.mean(rates, axis=0), 100 * np.max(rates, axis=0)
        print(
            f"{name}: runs correlate {agreement[np.triu_indices(6, 1)].mean():.3f}; past 3.3, "
            f"real {mean[0]:.2f}% ({worst[0]:.1f}%), simulated {mean[1]:.2f}% ({worst[1]:.1f}%)",
            flush=True,
        )


def resting(designs: int, names: list[str]) -> None:
    """Print false positives at rest, and the share of added responses found at an equal rate."""
    if (folder := real_data()) is None:
        return
    for name in names:
        (runs, tr), rng = resting_runs(folder, name), np.random.default_rng(2)
        mask, n = nib.Nifti1Image(np.ones(runs[0].shape[:3]), np.eye(4)), runs[0].shape[3]
        frequency = np.fft.rfftfreq(n, tr)
        band = (frequency >= 0.01) & (frequency <= 0.1)

        def both(
            bold: np.ndarray, events: pd.DataFrame, tr: float = tr, mask: object = mask
        ) -> list:
            image, named = nib.Nifti1Image(bold + 1e4, np.eye(4)), events.assign(trial_type="a")
            glm = FirstLevelModel(t_r=tr, hrf_model="spm", mask_img=mask).fit(image, named)
            return [z_values(bold, events, tr=tr), glm.compute_contrast("a").get_fdata().ravel()]

        null, found = [], {}
        for k in range(designs):
            bold = runs[k // 3 % len(runs)]
            events = resting_design(rng, tr * n, [20, 46, "events"][k % 3])
            null.append(both(bold, events))
            late, size = 2.0 * (k // 3 % 2), rng.uniform(0.2, 0.5)
            added, active = with_response(rng, bold, events, tr, size, late)
            cases = {f"{late:g} s late": added}
            if name == "cni":  # a real response would have passed through the filter too
                filtered = bold + np.fft.irfft(band * np.fft.rfft(added - bold), n)
                cases[f"{late:g} s late, filtered"] = filtered
            for case, scans in cases.items():
                found.setdefault(case, []).append(np.array(both(scans, events))[:, active])
        null = np.abs(null)
        rates, limits = 100 * np.mean(null > 3.3, axis=2), np.quantile(null, 0.998, axis=(0, 2))
        print(
            f"{name}, ours then nilearn's: past 3.3 {rates.mean(0).round(2)}%, "
            f"worst {rates.max(0).round(1)}%"
        )
        for case, z in found.items():
            power = np.mean(np.hstack(z) > limits[:, None], axis=1)
            print(f"  found at 0.2% false positives, {case}: {power.round(3)}", flush=True)


def long_study() -> float:
    """Time a simulated study of 200,000 voxels in 4 runs of 300 scans, with 24 confounds."""
    warnings.simplefilter("ignore")
    rng, shape = np.random.default_rng(0), (100, 100, 2, 300)
    bold = [
        np.concatenate(
            [serial_noise(rng, shape, rho, 0).astype("f4") for rho in np.linspace(0, 0.8, 10)], 2
        )
        for _ in range(4)
    ]
    images = [nib.Nifti1Image(run, np.eye(4)) for run in bold]
    events = [invented_design(rng, 600, False) for _ in range(4)]
    confounds = list(rng.normal(size=(4, 300, 24)))

    def analyse() -> object:
        model = lz.fmri_activation(images, events, 2.0, confounds=confounds)
        return lz.activation_map(lz.fit(model, "icm", progressbar=False))

    return timed(analyse)[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help="any of learned, unconstrained, maps, cni, hcp, long"
    )
    parts = parser.parse_args().parts or ["learned", "unconstrained", "maps", "cni", "hcp", "long"]
    warnings.simplefilter("ignore")
    if references := [part for part in parts if part in {"learned", "unconstrained"}]:
        whole_brain_costs(references)
    if "maps" in parts:
        maps(120)
    resting(168, [name for name in ("cni", "hcp") if name in parts])
    if "long" in parts:
        print("200,000 voxels: {:.0f} s, {:.2f} GB".format(*in_new_process(long_study)))
