"""Readers of tables, spikes and images. They give labelled arrays and know no model."""
