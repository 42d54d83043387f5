"""The Hamiltonian move. A family supplies a `System`, or for a plain vector just its density."""

from latentzoo.samplers.moves.hamiltonian.adaptation import Windows
from latentzoo.samplers.moves.hamiltonian.integrators import Function, Point, System
from latentzoo.samplers.moves.hamiltonian.move import Hamiltonian, Transition, VectorMove

__all__ = ["Function", "Hamiltonian", "Point", "System", "Transition", "VectorMove", "Windows"]
