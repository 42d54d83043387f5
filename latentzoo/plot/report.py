"""A fit of fMRI activation, as one HTML file."""

import base64
import io
import json
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import recording
from latentzoo.models.fmri.activation import activation_map, activation_specification
from latentzoo.models.io.images.grid import imaging
from latentzoo.plot.activation import (
    activation,
    brain_mask,
    default_threshold,
    design,
    references,
    response,
)

_MOST_ROWS = 40
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em; overflow-wrap: anywhere; }
img { max-width: 100%; }
table { border-collapse: collapse; }
th, td { border: 0; border-bottom: 1px solid #ddd; padding: 0.15em 1em 0.15em 0; text-align: left; }
.warnings li { background: #fff3d6; margin: 0.3em 0; padding: 0.3em 0.6em; }
"""


def _picture(figure: Any, description: str) -> str:
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    plt.close(figure)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<p><img alt="{escape(description)}" src="data:image/png;base64,{data}"></p>'


def _clusters(image: Any) -> str:
    values = np.abs(image.get_fdata())
    if not values.any():
        return "<p>No voxel passes the threshold.</p>"
    least = 0.999 * values[values > 0].min()
    with catch_warnings(action="ignore"):  # nilearn's remark that one sign has no cluster
        table = imaging("nilearn.reporting").get_clusters_table(image, least, two_sided=True)
    table = table.rename(columns={"Peak Stat": "Peak z"})
    html = table[:_MOST_ROWS].to_html(index=False, border=0, float_format="{:.1f}".format)
    rest = len(table) - _MOST_ROWS
    return html + (f"<p>{rest} more peaks are not listed.</p>" if rest > 0 else "")


def _summary(idata: xr.DataTree, spec: Any) -> str:
    paradigm, columns = spec.experiment.paradigm, pd.Series(spec.covariates.columns, dtype=str)
    facts = {
        "Method": idata.attrs.get("method", "pm.sample"),
        "Converged": {0: "no", 1: "yes"}.get(idata.attrs.get("converged", -1), "not judged"),
        "Scans by run": ", ".join(map(str, paradigm.lengths)),
        "Censored scans": columns.str.contains(r"blank_scan\d+$|non_steady_state").sum(),
        "TR": f"{paradigm.tr:g} s, with each scan taken at {paradigm.slice_time:.2g} of it",
        "Voxels": len(spec.table.columns),
        "Conditions": ", ".join(paradigm.conditions),
    }
    if paradigm.gain is not None:
        facts["Gain by run"] = ", ".join(f"{gain:.3g}" for gain in paradigm.gain)
    if hasattr(spec, "serial"):
        facts["Noise"] = f"autoregressive, of order {spec.serial.order}"
    rows = (f"<tr><th>{name}</th><td>{escape(str(fact))}</td></tr>" for name, fact in facts.items())
    return f"<table>{''.join(rows)}</table>"


def _warnings(messages: list[str]) -> str:
    items = "".join(f"<li>{escape(message)}</li>" for message in dict.fromkeys(messages))
    return f'<ul class="warnings">{items}</ul>' if items else "<p>None.</p>"


def _are_weights(values: Any) -> bool:
    return all(isinstance(value, int | float) for value in values)


def _named(contrasts: Any, conditions: np.ndarray) -> dict[str, Any]:
    if contrasts is None:
        return {str(name): str(name) for name in conditions}
    if isinstance(contrasts, dict) and not _are_weights(contrasts.values()):
        return {str(title): contrast for title, contrast in contrasts.items()}
    several = isinstance(contrasts, list | tuple) and not _are_weights(contrasts)
    return {str(contrast): contrast for contrast in (contrasts if several else [contrasts])}


def activation_report(
    idata: xr.DataTree,
    path: str | PathLike[str],
    contrasts: Any = None,
    *,
    anatomy: Any = None,
    **threshold: Any,
) -> Path:
    """Write the maps, their clusters, the response, the design, the mask and every warning.

    The file stands alone, and runs no script.

    Parameters
    ----------
    idata : DataTree
        A fit of `fmri_activation`.
    path : path
        The HTML file to write.
    contrasts : contrast, list or dict, optional
        One contrast as in `activation_map`, a list of them, or a dict of them by title. By default
        each condition.
    anatomy : image or path, optional
        The background, in register with the scans. By default their mean.
    **threshold
        `fdr`, `probability` and `min_effect`, as in `activation_map`. By default ``fdr=0.05``.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import latentzoo as lz, tempfile
    >>> scans = lz.datasets.simulate_activation(random_seed=0)
    >>> model = lz.fmri_activation(scans.bold, scans.events, scans.tr)
    >>> idata = lz.fit(model, "icm", progressbar=False)
    >>> lz.activation_report(idata, tempfile.mkdtemp() + "/report.html", "source1").name
    'report.html'
    """
    spec, path = activation_specification(idata), Path(path).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"`path` is {str(path)!r}. Pass a file's name, in a folder that exists.")
    sections, threshold = [], default_threshold(threshold)
    with recording() as said:
        for title, contrast in _named(contrasts, spec.experiment.paradigm.conditions).items():
            table = _clusters(activation_map(idata, contrast, **threshold))
            figure = activation(idata, contrast, anatomy=anatomy, **threshold)
            sections.append((f"Map: {title}", _picture(figure, f"The map of {title}") + table))
    learned = _picture(references(idata), "The reference functions of the first run")
    if hasattr(spec, "serial"):
        learned = _picture(response(idata), "The response to an instant") + learned
    messages = [*spec.experiment.warnings, *json.loads(idata.attrs.get("warnings", "[]")), *said]
    sections = [
        ("Warnings", _warnings(messages)),
        ("The fit", _summary(idata, spec)),
        *sections,
        ("Response", learned),
        ("Design", _picture(design(idata), "The design matrix")),
        ("Mask", _picture(brain_mask(idata, anatomy), "The voxels that were fitted")),
    ]
    body = "\n".join(f"<h2>{escape(title)}</h2>\n{content}" for title, content in sections)
    path.write_text(
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>fMRI activation'
        f"</title><style>{_STYLE}</style></head>\n<body><h1>fMRI activation</h1>\n{body}\n"
        "</body></html>\n",
        encoding="utf-8",
    )
    return path
