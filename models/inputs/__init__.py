"""Checks and readers that turn what a user has into labelled arrays."""
