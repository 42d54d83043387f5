"""Gibbs updates derived from any PyMC graph.

`read` turns the model into arrays, `rules` gives each variable an update and holds it to the
model's log density, and `sweeps` and `steps` run them. `docs/any_model.md` has the rules.
"""
