"""Gibbs updates derived from any PyMC graph.

`structure` reads the model, `plan` gives each variable an update, `check` holds the updates to the
model's log density, and `sweeps` and `steps` run them. `docs/any_model.md` has the rules.
"""
