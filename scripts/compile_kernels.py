"""Fill Numba's cache by running each family once."""

import latentzoo as lz

rabbits = lz.datasets.rabbits()
lz.z_scores(lz.fit(lz.regression(rabbits.data, rabbits.covariates), "icm"))
