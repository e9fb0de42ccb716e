"""Gaussian clusters with conjugate priors: the model of Raman et al., and fits of formats 1 and 2."""
