"""Expectation propagation as users call it. Its numerics are in `latentzoo.samplers.ep`."""
