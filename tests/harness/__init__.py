"""Checks that hold any family's kernels to its PyMC graph. `docs/correctness.md` explains them."""

from harness.agreement import assert_agrees_with_nuts
from harness.ascent import assert_climbs
from harness.geweke import GewekeFailure, assert_passes_geweke, sweep_transition
from harness.graph import Graph, assert_conditional

__all__ = [
    "GewekeFailure",
    "Graph",
    "assert_agrees_with_nuts",
    "assert_climbs",
    "assert_conditional",
    "assert_passes_geweke",
    "sweep_transition",
]
