"""The population: a mixture of Normal-inverse-Wishart clusters."""
