"""The Poisson linear dynamical system for clusters of neurons."""
