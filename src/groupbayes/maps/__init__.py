"""Voxel-wise models: Bayesian GLMs, and group model selection."""
