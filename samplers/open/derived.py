"""From a model to a checked plan, once for each state of its data."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm

from latentzoo.samplers.base import Update
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.open.read.density import GraphDensity, NoDensity
from latentzoo.samplers.open.read.structure import Structure
from latentzoo.samplers.open.remainder import Remainder
from latentzoo.samplers.open.rules.check import checked_plan
from latentzoo.samplers.open.rules.plan import Plan


class UpdateWarning(UserWarning):
    """A model did not get the fast updates that its user may expect.

    Examples
    --------
    >>> import latentzoo as lz, warnings
    >>> warnings.simplefilter("default", lz.UpdateWarning)
    """


class Unreadable(ValueError):
    """The graph has something that the rules cannot even evaluate. PyMC may still sample it."""

    def concern(self) -> str:
        """Describe what follows for the user."""
        return f"PyMC's samplers do all the work, because {self}."


def left_to_pymc(model: pm.Model, reasons: Mapping[str, str]) -> list[Update]:
    """Return a line for each variable that has no update."""
    return [
        Update(
            "NUTS" if rv.dtype.startswith("float") else "PyMC's choice",
            (rv.name,),
            f"left because {reasons[rv.name]}",
        )
        for rv in model.free_RVs
        if rv.name in reasons
    ]


@lru_cache(maxsize=2)
def _rebuilt(packed: bytes) -> "Derived":
    model, barred, target_accept = cloudpickle.loads(packed)
    return Derived(model, barred, check=False, target_accept=target_accept)


class Derived:
    """The updates of a model. `barred` maps variables that must get none to the reason."""

    def __init__(
        self,
        model: pm.Model,
        barred: Mapping[str, str] | None = None,
        *,
        check: bool = True,
        target_accept: float | None = None,
    ) -> None:
        if not model.free_RVs:
            raise ValueError("`model` has no free variables, so there is nothing to fit. Add one.")
        self.model, self.barred, self.check = model, dict(barred or {}), check
        self.target_accept = target_accept
        self.failed: dict[str, str] = {}
        try:
            with single_threaded_blas(), np.errstate(all="ignore"):
                self.structure = Structure(model)
                if check:
                    self.plan, self.failed = checked_plan(self.structure, self.graph, self.barred)
                else:
                    self.plan = Plan(self.structure, self.barred)
        except (NoDensity, Warning):
            raise
        except Exception as error:  # a graph may hold anyone's operations, which raise anything
            cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
            raise Unreadable(f"the graph of `model` could not be read ({cause})") from error
        self._densities = model.basic_RVs + model.potentials

    @cached_property
    def graph(self) -> GraphDensity:
        """The model's own log density."""
        return GraphDensity(self.structure)

    @cached_property
    def remainder(self) -> Remainder | None:
        """PyMC's steps for the variables that the plan leaves, if there are any."""
        left = list(self.plan.left)
        return Remainder(self.model, left, self.target_accept) if left else None

    def is_stale(self) -> bool:
        """Whether the model has since gained a variable, or its data have changed."""
        grown = self._densities != self.model.basic_RVs + self.model.potentials
        return grown or self.structure.program.is_stale()

    @property
    def updates(self) -> tuple[Update, ...]:
        """The sweep, with a line for each variable that it leaves to PyMC."""
        reasons = {name: why for name, why in self.plan.left.items() if name not in self.barred}
        return (*self.plan.updates, *left_to_pymc(self.model, reasons))

    def concerns(self) -> list[str]:
        """Describe what the user should know before relying on the speed."""
        plan, unknowns, found = self.plan, self.structure.unknowns, []
        for cause in dict.fromkeys(self.failed.values()):
            names = [name for name, why in self.failed.items() if why == cause]
            found.append(
                f"The updates of {names} failed their check against `model.logp`, and are left to "
                f"NUTS: {cause}."
            )
        found += [f"`{name}` is left to NUTS: {plan.left[name]}." for name in plan.oversized]
        claimed = sum(unknowns[name].size for name in plan.claimed)
        left = [unknowns[name] for name in plan.left if name not in self.barred]
        for_nuts = sum(unknown.size for unknown in left if unknown.rv.dtype.startswith("float"))
        if left and not claimed and not self.barred:
            found.append(
                "No variable of `model` has a Gibbs update, so PyMC's samplers do all the work. "
                "`lz.describe_updates(model)` says why."
            )
        elif 0 < claimed < for_nuts:
            found.append(
                f"Only {claimed:,} of {claimed + for_nuts:,} unknowns have Gibbs updates, so NUTS "
                'alone (`method="nuts"`) may be faster. `lz.describe_updates(model)` says why.'
            )
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        # A plan is made of closures and large arrays, and is quicker made than sent.
        arguments = self.model, self.barred | self.failed, self.target_accept
        return _rebuilt, (cloudpickle.dumps(arguments),)
