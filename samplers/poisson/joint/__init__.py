"""The density of every parameter and the latents' noise at once, compiled, and the move on it.

`evidence` lays the counts out and stands a Gaussian in for them. `transport` turns noise into
latents under that Gaussian and scores them by `counts`. `density` adds the priors. `frame` fixes
what no rate depends on, `metric` measures the geometry, and `move` follows it.
"""
