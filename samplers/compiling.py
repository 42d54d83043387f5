"""The public decorators for a family's kernels; see `docs/extending.md`."""

from latentzoo.samplers.kernels.compiling import entry_point, kernel, leaf, needs_compiling

__all__ = ["entry_point", "kernel", "leaf", "needs_compiling"]
