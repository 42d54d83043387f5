"""New data, checked against those that were fitted."""

from dataclasses import replace
from typing import Any

import numpy as np

from latentzoo.models.common.specification import Specification
from latentzoo.models.common.table import Table, as_series, as_table, match_columns, screen_spacing


def new_data(
    spec: Specification, data: Any, inputs: dict[str, Any]
) -> tuple[Table, dict[str, Any]]:
    """Check new data and the inputs that go with them; with neither, return the fitted ones."""
    own, columns = spec.row_inputs(), spec.table.columns
    inputs = spec.encode_inputs({k: value for k, value in inputs.items() if value is not None})
    if unknown := sorted(inputs.keys() - own.keys()):
        raise TypeError(f"The model was fitted without {unknown}. Leave that argument out.")
    if data is None and not inputs:
        return spec.table, {name: values for name, (_, values) in own.items()}
    if lacking := spec.lacking_input(data, inputs):
        raise ValueError(lacking)
    if data is None:
        name = next(iter(own))
        rows = as_table(inputs[name], name)
        nothing = np.full((len(rows.values), len(columns)), np.nan)
        table = replace(rows, values=nothing, columns=columns)
        return table, spec.pair_inputs(table, inputs)
    data = data if spec.independent_rows else as_series(data, "data")
    table = match_columns(as_table(data, unit=spec.table.unit), columns, "data", "the fitted data")
    if not spec.independent_rows:
        screen_spacing(table, "data")
        timed = [t.spacings for t in (table, spec.table) if t.rows.dtype.kind in "fMm"]
        steps = [float(np.median(each)) for each in timed if len(each)]
        if len(steps) == 2 and not np.isclose(steps[0], steps[1], rtol=0.02):
            raise ValueError(
                f"`data` has rows {steps[0]:g} apart but the fitted data had {steps[1]:g}, and the "
                "model holds only at that spacing. Bin or sample the new data in the same way."
            )
    return table, spec.pair_inputs(table, inputs)
