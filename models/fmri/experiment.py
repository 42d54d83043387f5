"""What both forms of the fMRI model know about the experiment."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from latentzoo.models.common.design import with_intercept
from latentzoo.models.common.storage import split_prefixed
from latentzoo.models.common.table import Table
from latentzoo.models.fmri.design import Paradigm
from latentzoo.models.io.images.grid import Geometry
from latentzoo.samplers.base import State
from latentzoo.samplers.fmri.response import DoubleGamma, Sampled, Shape
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class Experiment:
    """The grid, the events, and the response that is expected before seeing the data."""

    geometry: Geometry
    paradigm: Paradigm
    convolved: bool
    hrf: Array | None = None  # the user's own, sampled once a scan
    warnings: tuple[str, ...] = ()  # what the builder said

    @cached_property
    def shape(self) -> Shape:
        """The response before it is moved or stretched."""
        return DoubleGamma() if self.hrf is None else Sampled(self.hrf, self.paradigm.tr)

    def prior_reference(self) -> Array:
        """Return the (scan, condition) reference functions of the classical analysis."""
        if not self.convolved:
            return self.paradigm.boxcar()
        lags = self.shape.lag_grid(self.shape.usual[:, None].repeat(2, axis=1))
        return self.paradigm.lagged(lags) @ self.shape.kernel(lags, *self.shape.usual)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return options and arrays for a result."""
        paradigm = self.paradigm
        options = {
            "conditions": paradigm.conditions.tolist(),
            "tr": paradigm.tr,
            "slice_time": paradigm.slice_time,
            "convolved": self.convolved,
        } | ({"warnings": list(self.warnings)} if self.warnings else {})
        arrays = {"events": paradigm.events, "gain": paradigm.gain, "hrf": self.hrf}
        arrays |= vars(self.geometry)
        present = {f"experiment_{name}": a for name, a in arrays.items() if a is not None}
        return {"experiment": options}, present

    @classmethod
    def load(cls, table: Table, options: Mapping[str, Any], arrays: State) -> tuple[Self, State]:
        """Invert `save`; also return the arrays that are not its own."""
        own, rest = split_prefixed(arrays, "experiment_")
        saved = options["experiment"]
        conditions = np.array(saved["conditions"], dtype=str)
        events, gain, hrf = own.pop("events"), own.pop("gain", None), own.pop("hrf", None)
        timing = saved["tr"], table.lengths, saved["slice_time"]
        paradigm, warnings = Paradigm(conditions, events, *timing, gain), saved.get("warnings", ())
        return cls(Geometry(**own), paradigm, saved["convolved"], hrf, tuple(warnings)), rest


class Activation(ABC):
    """What `activation_map` and the plots ask of a specification."""

    table: Table
    covariates: Table
    experiment: Experiment

    @abstractmethod
    def contrast_posterior(
        self, draws: State, weights: Array, point: bool
    ) -> Iterator[tuple[Array, Array, float]]:
        """Yield the centres, scales and df of Student distributions that mix to the posterior."""

    def classical_t(self, weights: Array) -> tuple[Array, Array, float]:
        """Return the same for ordinary least squares on the prior reference."""
        reference = self.experiment.prior_reference()
        design = np.hstack([with_intercept(self.covariates.values), reference])
        gain = self.experiment.paradigm.scan_gain[:, None]
        basis, factor = np.linalg.qr(design / gain)
        contrast = np.append(np.zeros(len(factor) - len(weights)), weights)
        direction = np.linalg.solve(factor.T, contrast)
        projected, df = (basis / gain).T @ self.table.values, len(design) - len(factor)
        scans = zip(self.table.values, gain, basis, strict=True)
        variance = sum((scan / size - row @ projected) ** 2 for scan, size, row in scans) / df
        return direction @ projected, np.sqrt(variance * (direction @ direction)), df
