"""The records with which a distribution of your own states its form; see `read/forms.py`."""

from latentzoo.samplers.open.read.forms import Normal, Rate, ScalePrior

__all__ = ["Normal", "Rate", "ScalePrior"]
