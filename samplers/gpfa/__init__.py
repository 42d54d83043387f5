"""Kernels of Gaussian-process factor analysis with a hemodynamic kernel for each region.

    y_i = h_i * (c_i' x) + w_i' f + design coef_i + noise_i

There are ``q`` regions, ``m`` latents ``x`` and ``L`` taps in a kernel. The ``u`` noise factors
``f`` are white and not convolved; with the latents they make ``k`` columns of one loading matrix.
Each region's own noise is autoregressive, of order ``p``.

`likelihood` is exact and works in time. `spectral` is far cheaper, and exact on a `circle`.
Everything here is in standardised units.
"""
