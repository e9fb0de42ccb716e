"""Gaussian clusters with conjugate priors: Raman's model, and fits of formats 1 and 2."""
