"""The public interface of a family's model; see `docs/extending.md`."""

from latentzoo.models.common.specification import FAMILIES, OBSERVED, Inference, Specification
from latentzoo.models.common.table import Table, as_table

__all__ = ["FAMILIES", "OBSERVED", "Inference", "Specification", "Table", "as_table"]
