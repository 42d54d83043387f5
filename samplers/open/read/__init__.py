"""Turn a graph into arrays."""
