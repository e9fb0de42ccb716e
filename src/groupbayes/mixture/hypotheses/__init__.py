"""Savage-Dickey ratios for the means and effects of a population."""
