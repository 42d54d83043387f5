"""What runs a family's kernels: chains, optimisers, workers, threads and the compiler."""
