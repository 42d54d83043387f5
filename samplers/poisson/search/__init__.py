"""The search for the posterior's modes, on the joint move's compiled density.

`heights` weighs a fit, `climbing` takes one guess to its mode, `proposals` makes new guesses from
the best so far, and `modes` runs the search.
"""
