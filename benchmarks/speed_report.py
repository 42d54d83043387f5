"""The table and the figure of `docs/performance.md`."""

import re
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
FORMS = ("same graph", "expert form")
PATIENCE = 240  # seconds for one run of nutpie


def _span(values: pd.Series) -> str:
    low, high = (f"{float(f'{value:.2g}'):,g}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _notes(runs: pd.DataFrame) -> str:
    failed = {"not converged": ~runs["converged"], "differs": ~runs["agrees"]}
    notes = [
        f"{what} in {flags.sum()} of {len(runs)}" for what, flags in failed.items() if flags.any()
    ]
    return f" ({'; '.join(notes)})" if notes else ""


def table(runs: pd.DataFrame) -> str:
    """Return the Markdown table."""
    lines = [
        "| Case | `fit`, per second | Over nutpie, same graph | Goal | Over nutpie, expert form |",
        "|---|---|---|---|---|",
    ]
    for title, case in runs.groupby("title", sort=False):
        by = {method: rows.set_index("seed") for method, rows in case.groupby("method")}
        ours = by["fit"]["ess_per_second"]
        same, expert = (
            _span(ours / by[form]["ess_per_second"]) + _notes(by[form])
            if form in by
            else "No result"
            for form in FORMS
        )
        lines.append(
            f"| {title} | {_span(ours)}{_notes(by['fit'])} | {same} | {case['target'].iloc[0]} | "
            f"{expert} |"
        )
    return "\n".join(lines)


def figure(runs: pd.DataFrame) -> Figure:
    """Show every run; hollow marks did not converge."""
    made, titles = Figure((9, 4.2), layout="constrained"), list(runs["title"].unique())
    ax = made.subplots()
    for k, method in enumerate(("fit", *FORMS)):
        rows = runs[runs["method"] == method]
        faces = [f"C{k}" if converged else "none" for converged in rows["converged"]]
        heights = rows["title"].map(titles.index) + 0.2 * (k - 1)
        ax.scatter(rows["ess_per_second"], heights, facecolors=faces, edgecolors=f"C{k}")
        ax.plot([], [], "o", color=f"C{k}", label=f"nutpie, {method}" if k else "latentzoo")
    ax.set_yticks(range(len(titles)), [title.replace(", ", "\n", 1) for title in titles])
    ax.set(
        xscale="log", xlabel="effective samples per second, worst quantity (hollow: not converged)"
    )
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    made.legend(loc="outside upper center", ncols=3, frameon=False)
    return made


def record(new: pd.DataFrame, order: list[str]) -> None:
    """Replace one case's runs, and rewrite what the manual shows."""
    path, page = DOCS / "speed.csv", DOCS / "performance.md"
    old = pd.read_csv(path) if path.exists() else new[:0]
    runs = pd.concat([old[~old["case"].isin(new["case"])], new])
    runs = runs.sort_values("case", key=lambda names: names.map(order.index), kind="stable")
    runs.to_csv(path, index=False, float_format="%.4g")
    figure(runs).savefig(DOCS / "speed.png", dpi=100)
    text = re.sub(
        r"(?m)^\| Case \|.*\n(\|.*\n)+",
        lambda _: table(runs) + "\n",
        page.read_text("utf-8"),
        count=1,
    )
    page.write_text(text, "utf-8")
