"""The search for the posterior's modes, on the joint move's compiled density.

`climbing` takes one guess to its mode and weighs that, `proposals` makes new guesses from the best
so far, and `modes` runs the search.
"""
