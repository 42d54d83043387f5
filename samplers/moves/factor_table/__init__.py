"""The table ``X = Z C' + E``, with ``Z`` known columns followed by latents.

`rows` lays it out so that a sweep costs the same for any number of rows. `latents` and `channels`
update its two sides. The linear family and hand-written factor models both sweep it.
"""
