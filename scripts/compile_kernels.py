"""Fill Numba's cache by running each family once."""

import latentzoo as lz

rabbits = lz.datasets.rabbits()
lz.z_scores(lz.fit(lz.regression(rabbits.data, rabbits.covariates), "icm"))

spikes = lz.datasets.simulate_spikes(n_bins=50, random_seed=0)
lz.BlockedGibbs(model=lz.poisson_lds(spikes.counts, 2, spikes.clusters))
