"""PyMC step methods, the drivers of chains and optimisers, and the array kernels under them."""
