"""Expectation propagation over partitioned data (Vehtari, Gelman and others, JMLR 2020).

The shared parameters' posterior is approximated by a product of Gaussian factors: one for each
site's data, and one for the prior. Everything is in unconstrained coordinates.
"""
