"""Kernels of the Poisson LDS whose clusters are unknown.

The graph has a fixed number of slots. An empty slot is cut out of the dynamics, so its variables
are independent of everything else. The chain therefore works on the occupied slots alone, as an
ordinary Poisson LDS, and fills the others from their prior when it records a draw.
"""
