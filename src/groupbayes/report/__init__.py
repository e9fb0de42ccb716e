"""Plots and printed summaries."""
