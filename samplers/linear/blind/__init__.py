"""Blind separation with Student or autoregressive sources, and no other option.

Notation is that of `latentzoo.samplers.linear`, with ``D = S - S0``. When the noise is small the
sources and the loadings fix one another, and Gibbs updates crawl. So the parameters also move by
Hamiltonian dynamics, in which the sources follow them or are integrated out.
"""
