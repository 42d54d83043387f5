"""The one way from a request to a result.

An engine (`engines`, `nuts`, or EP) makes draws of a target (`families`, `graphs`). `pipeline` has
it go on until they have converged, and then aligns, reviews and labels them.
"""
