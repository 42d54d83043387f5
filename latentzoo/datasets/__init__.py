"""Example data sets."""

from latentzoo.datasets.activation import SimulatedActivation, simulate_activation
from latentzoo.datasets.bold import SimulatedBold, simulate_bold
from latentzoo.datasets.book import Example, applicants, plankton, rabbits
from latentzoo.datasets.sky import SimulatedSky, simulate_sky
from latentzoo.datasets.spikes import SimulatedSpikes, simulate_spikes

__all__ = [
    "Example",
    "SimulatedActivation",
    "SimulatedBold",
    "SimulatedSky",
    "SimulatedSpikes",
    "applicants",
    "plankton",
    "rabbits",
    "simulate_activation",
    "simulate_bold",
    "simulate_sky",
    "simulate_spikes",
]
