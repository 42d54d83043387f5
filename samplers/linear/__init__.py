"""Kernels of the linear mixing model ``X = U B' + S L' + E``.

Notation: ``n`` rows, ``p`` channels, ``q`` covariates counting the intercept, ``m`` latents,
``k = q + m``, ``C = (B, L)`` and ``Z = (U, S)``. Rows of ``E`` have covariance ``Sigma`` and rows
of ``S - S0`` have covariance ``R``.
"""
