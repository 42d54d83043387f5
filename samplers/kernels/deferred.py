"""Keep Numba from making machine code for kernels that only other kernels call.

Numba optimises and compiles each function together with everything below it, so a sweep that is
seven calls deep is compiled seven times over. Here an inner kernel stays as LLVM source until an
entry point links it in, which halves the first call. That relies on Numba's internals, so versions
it has not been tried with take the usual path.
"""

from typing import Any

import numba

_TRIED = {(0, 68)}


def pipelines() -> tuple[dict[str, Any], dict[str, Any]]:
    """Return Numba's options for inner kernels and for entry points."""
    if numba.version_info.short not in _TRIED:
        return {}, {}
    from llvmlite.binding import parse_assembly
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class Inner(JITCodeLibrary):
        _final_module: Any

        def _optimize_final_module(self) -> None:
            self._finalized = True
            self._get_module_for_linking()  # which keeps the source for callers
            self._finalized = False
            # Numba writes a pointer into each function's environment, so those must exist.
            names = [g.name for g in self._final_module.global_variables if "NumbaEnv" in g.name]
            stubs = "".join(f'\n@"{name}" = common global i8* null' for name in names)
            empty = self._codegen._create_empty_module(self.name)
            self._final_module = parse_assembly(f"{empty}{stubs}")

    class Outer(JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            # Reference counts can be pruned from loops only after a first pass has inlined them.
            for _ in range(2):
                super()._optimize_final_module()

    def options(kind: type) -> dict[str, Any]:
        class Pipeline(Compiler):
            def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
                if library is None:
                    library = kind(target.codegen(), "kernel")
                    library.enable_object_caching()
                super().__init__(typing, target, library, *rest)

        return {"pipeline_class": Pipeline}

    return options(Inner), options(Outer)
