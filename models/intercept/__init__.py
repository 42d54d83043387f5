"""Regression with an intercept for each group."""
