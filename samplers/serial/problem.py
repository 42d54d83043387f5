"""An import path of the first release."""

from latentzoo.samplers.linear.serial.problem import Options

__all__ = ["Options"]
