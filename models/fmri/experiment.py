"""What both forms of the fMRI model know about the experiment."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from latentzoo.models.common.design import with_intercept
from latentzoo.models.common.table import Table
from latentzoo.models.fmri.design import Paradigm
from latentzoo.models.io.images import Geometry
from latentzoo.samplers.base import State
from latentzoo.samplers.fmri.response import CANONICAL, kernel
from latentzoo.samplers.kernels.dense import Array

_CANONICAL_LAGS = np.arange(0.0, 32.5, 0.5)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The grid, the events, and the response that is expected before seeing the data."""

    geometry: Geometry
    paradigm: Paradigm
    convolved: bool

    def prior_reference(self) -> Array:
        """Return the (scan, condition) reference functions of the classical analysis."""
        if not self.convolved:
            return self.paradigm.boxcar()
        return self.paradigm.lagged(_CANONICAL_LAGS) @ kernel(_CANONICAL_LAGS, *CANONICAL)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return options and arrays for a result."""
        paradigm = self.paradigm
        options = {
            "conditions": paradigm.conditions.tolist(),
            "tr": paradigm.tr,
            "slice_time": paradigm.slice_time,
            "convolved": self.convolved,
        }
        arrays = {"events": paradigm.events} | vars(self.geometry)
        return {"experiment": options}, {f"experiment_{k}": a for k, a in arrays.items()}

    @classmethod
    def load(cls, table: Table, options: Mapping[str, Any], arrays: State) -> tuple[Self, State]:
        """Invert `save`; also return the arrays that are not its own."""
        own, rest, saved = dict[str, Array](), dict[str, Array](), options["experiment"]
        for name, array in arrays.items():
            (own if name.startswith("experiment_") else rest)[name.removeprefix("experiment_")] = (
                array
            )
        conditions = np.array(saved["conditions"], dtype=str)
        paradigm = Paradigm(
            conditions, own.pop("events"), saved["tr"], table.lengths, saved["slice_time"]
        )
        return cls(Geometry(**own), paradigm, saved["convolved"]), rest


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
        design = np.hstack(
            [with_intercept(self.covariates.values), self.experiment.prior_reference()]
        )
        basis, factor = np.linalg.qr(design)
        direction = np.linalg.solve(
            factor.T, np.append(np.zeros(len(factor) - len(weights)), weights)
        )
        projected, df = basis.T @ self.table.values, len(design) - len(factor)
        variance = ((self.table.values - basis @ projected) ** 2).sum(axis=0) / df
        return direction @ projected, np.sqrt(variance * (direction @ direction)), df
