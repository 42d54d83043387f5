"""Activation maps from a 4-D image and a table of events."""
