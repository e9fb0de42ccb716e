"""Before a fit: the quality of the data, and the size that a study needs."""
