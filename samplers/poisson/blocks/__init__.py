"""Updates of one block of parameters given the latents, and moves that change no rate.

Each can draw, for the samplers, or take a mode, for the optimisers.
"""
