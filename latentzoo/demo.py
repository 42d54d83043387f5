"""Separate the sources of a sea-floor core: ``python -m latentzoo.demo [figure.png]``."""

import sys

import pandas as pd
from matplotlib.figure import Figure

import latentzoo as lz


def main(path: str = "demo.png") -> None:
    """Fit by Gibbs and ICM, print a summary and write a figure."""
    core = lz.datasets.plankton()
    print(f"{core.description}\n{len(core.data)} depths, {core.data.shape[1]} species, 5 sources\n")
    model = lz.source_separation(
        core.data, 5, source_mean=core.source_mean, noise="full", prior=core.prior
    )
    idata, mode = lz.fit(model, random_seed=1), lz.fit(model, "icm", random_seed=1)

    sample = ("chain", "draw")
    spread = idata["posterior"].to_dataset()["latents"].std("obs")
    z = lz.z_scores(idata)["loading"].to_pandas()
    low, high = spread.quantile([0.05, 0.95], sample).to_numpy()
    summary = {
        "sd (Gibbs)": spread.mean(sample).to_numpy(),
        "90% interval": [f"{a:.1f} to {b:.1f}" for a, b in zip(low, high, strict=True)],
        "sd (ICM)": mode["posterior"].to_dataset()["latents"].std("obs").to_numpy().ravel(),
        "clearest species (z)": [
            ", ".join(f"{name} ({z.loc[name, s]:+.1f})" for name in z[s].abs().nlargest(2).index)
            for s in z
        ],
    }
    print("\nHow much each source varies down the core, and which species show it:")
    print(pd.DataFrame(summary, index=list(z)).round(1).to_string())
    print(
        f"\nGibbs: largest R-hat {idata.attrs['max_rhat']:.3f}, smallest effective sample size "
        f"{idata.attrs['min_ess_bulk']:.0f}.\nICM: "
        f"{'converged' if mode.attrs['converged'] else 'not converged'} after "
        f"{mode['sample_stats'].sizes['iteration']} iterations."
    )

    figure = Figure(figsize=(14, 6), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    lz.plot.sources(idata, compare=mode, figure=left).axes[-1].set_xlabel("sample down the core")
    lz.plot.loadings(idata, figure=right)
    figure.savefig(path, dpi=100)
    print(f"Figure written to {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
