"""Numerics that the families share."""
