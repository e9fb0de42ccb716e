"""Group Bayesian model selection."""
