"""Kernels of Gaussian-process factor analysis with a hemodynamic kernel for each region.

    y_i = h_i * (c_i' x) + design coef_i + noise_i

There are ``q`` regions, ``m`` latents and ``L`` taps in a kernel. Each latent is written exactly as
white noise through a filter, ``x_k = f_k * z_k``, so a scan is ``g`` times a window of ``W`` rows
of ``z``, with ``g_ik = c_ik h_i * f_k``. The precision of ``z`` is then a band ``m W`` wide.
Everything here is in standardised units.
"""
