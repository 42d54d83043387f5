"""Kernels of fMRI activation with a learned response.

    X = U B' + S L' + E,   S = lagged stimulus @ kernel(peak, width, undershoot)

``X`` is n scans by p voxels, ``U`` has q nuisance columns and ``S`` has m conditions. Voxel j's
noise has variance ``v_j`` and a known precision ``W_j`` between scans. With ``Z = (U, S)`` and
``R_j'R_j = Z'W_j Z``, its standardised coefficients ``a_j = R_j (c_j - c0_j)`` have the prior
``N(0, t_j I)``. No response is then favoured for its size, which a hundred thousand silent voxels
would otherwise decide.
"""
