"""Kernels of the linear model when its rows are not independent and identically distributed.

That covers delays, coefficients that change, correlation between rows, and sources that are
heavy-tailed or autoregressive. Notation is that of `latentzoo.samplers.linear`. Rows can no longer
be compressed, so latents and changing coefficients are drawn as one banded Gaussian each.
"""
