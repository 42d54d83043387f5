"""Spike times from files and other libraries, and their binning."""
