"""Spectral DCM for resting-state fMRI, with Whittle's likelihood."""
