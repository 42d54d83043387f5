"""Turn the arrays of a graph into a list of moves."""
