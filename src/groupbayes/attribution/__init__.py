"""Which model each subject uses, where every model has a population of its own."""
