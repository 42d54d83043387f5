"""Kernels of the varying-intercept regression, which see the data only through group sums.

    y_ij ~ N(a_j + b x_ij, sigma^2),   a_j ~ N(theta, tau^2)

They work with ``x`` and ``y`` centred and scaled.
"""
