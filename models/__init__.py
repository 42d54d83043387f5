"""Model families: each one's graph, prior and the sweeps that fit it."""
