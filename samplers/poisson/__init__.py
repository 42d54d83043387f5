"""Kernels of the clustered Poisson linear dynamical system.

    log rate[t, i] = d[i] + w[i]' u[t] + c[i]' (x[t, cluster of i], x[t, shared])
    x[first bin] ~ N(x0, q0 I)        x[t + 1] ~ N(A x[t] + b, Q)

Counts are Poisson or negative binomial. There are ``n`` bins in all trials, ``N`` neurons, ``J``
clusters of ``p`` latents and ``q`` shared ones; ``D = J p + q``. The known inputs ``u`` are the
covariates and the terms of the evoked response, and ``w`` their effects.
Work along the bins is compiled; what remains is NumPy on ``D x D`` matrices.
"""
