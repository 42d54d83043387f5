"""Example data sets."""

from latentzoo.datasets.book import Example, applicants, plankton, rabbits

__all__ = ["Example", "applicants", "plankton", "rabbits"]
