"""Kernels of the clustered Poisson linear dynamical system.

    y[t, i] ~ Poisson(exp(d[i] + c[i]' x[t, cluster of i]))
    x[first bin] ~ N(x0, q0 I)        x[t + 1] ~ N(A x[t] + b, Q)

There are ``n`` bins in all trials, ``N`` neurons and ``J`` clusters of ``p`` latents; ``D = J p``.
Work along the bins is in Numba or BLAS; what remains is NumPy on ``D x D`` matrices.
"""
