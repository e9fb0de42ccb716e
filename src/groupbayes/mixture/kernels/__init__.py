"""One valid update of the posterior in each module."""
