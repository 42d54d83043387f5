"""The prior of a positive variable, in the form that `moves.scales` takes."""

import numpy as np

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves import scales as column
from latentzoo.samplers.open.read import forms
from latentzoo.samplers.open.read.expressions import Values, real
from latentzoo.samplers.open.read.structure import Structure

POWERS = {"linear": 1.0, "square": 2.0, "inverse": -1.0}
LEAST_SCALE, MOST_SCALE = 1e-75, 1e75
"""The range of a variable in a normal term. The square of a product of two is still a number."""


class TabledPrior:
    """A `forms.ScalePrior` for each entry, within the bounds of the variable's transform."""

    def __init__(self, structure: Structure, name: str, form: forms.ScalePrior) -> None:
        self.name, self.shape = name, structure.unknowns[name].shape
        self._fields = {k: real(v) for k, v in form._asdict().items() if v is not None}
        self.needs = structure.program.needs(*self._fields.values())
        self._bounds = structure.bounds[name]
        self._range = (LEAST_SCALE, MOST_SCALE) if structure.terms_with(name) else (0.0, np.inf)
        self.powers = [power for field, power in POWERS.items() if field in self._fields]
        start = self._constants(structure.program.initial)
        moving_bounds = structure.program.needs(self._fields["lower"], self._fields["upper"])
        bounded = moving_bounds or start["lower"].any() or np.isfinite(start["upper"]).any()
        self.is_gamma_like = not (bounded or {"tail", "log_square"} & self._fields.keys())
        """Whether the log density has only a count and powers."""

    def _constants(self, values: Values) -> dict[str, Array]:
        found = {k: np.broadcast_to(values[v], self.shape).ravel() for k, v in self._fields.items()}
        assert self._bounds is not None
        found["lower"] = np.maximum(found["lower"], self._bounds[0])
        found["upper"] = np.minimum(found["upper"], self._bounds[1])
        with np.errstate(divide="ignore"):
            ends = {end: np.clip(found[end], *self._range) for end in ("lower", "upper")}
            return found | {f"log_{end}": np.log(value) for end, value in ends.items()}

    def table(self, values: Values, powers: list[float]) -> Array:
        """Return the table at the variable's present value, with columns for these powers."""
        known = values.remember(self, self.needs, self._constants)
        scale = np.ravel(values.state[self.name])
        log_scale = np.log(scale)
        table = np.zeros((column.WEIGHTS + len(powers), len(scale)))
        table[column.COUNT] = known["count"]
        # Rounding must not leave the present value outside its bounds.
        table[column.LOWEST] = np.minimum(known["log_lower"] - log_scale, 0.0)
        table[column.HIGHEST] = np.maximum(known["log_upper"] - log_scale, 0.0)
        for field, power in POWERS.items():
            if field in known:
                table[column.WEIGHTS + powers.index(power)] = known[field] * scale**power
        if "tail" in known:
            table[column.TAIL] = known["tail"]
            table[column.RATIO] = (scale / known["tail_scale"]) ** 2
        if "log_square" in known:
            table[column.LOG_SQUARE] = known["log_square"]
            table[column.COUNT] -= 2 * known["log_square"] * log_scale
        return table.T.copy()


def tabled_prior(structure: Structure, name: str) -> TabledPrior | None:
    """Return the prior of a positive variable, if it is one of the usual ones."""
    rv = structure.unknowns[name].rv
    form = forms.scale_prior(rv) if rv in structure.expand.positive else None
    return None if form is None else TabledPrior(structure, name, form)
