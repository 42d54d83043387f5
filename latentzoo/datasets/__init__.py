"""Example data sets."""

from latentzoo.datasets.book import Example, applicants, plankton, rabbits
from latentzoo.datasets.spikes import SimulatedSpikes, simulate_spikes

__all__ = ["Example", "SimulatedSpikes", "applicants", "plankton", "rabbits", "simulate_spikes"]
