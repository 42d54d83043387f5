"""The moves that any family and any graph can use. Arrays in; arrays and statistics out.

The names here are public; see `docs/extending.md`.
"""

from latentzoo.samplers.moves.hamiltonian import Function, Hamiltonian, System, VectorMove, Windows
from latentzoo.samplers.moves.slices import Along, slice_step
from latentzoo.samplers.moves.sweeps import MoveChain

__all__ = [
    "Along",
    "Function",
    "Hamiltonian",
    "MoveChain",
    "System",
    "VectorMove",
    "Windows",
    "slice_step",
]
