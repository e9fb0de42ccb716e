"""Results on disk: the HTML page, the commands' files, and `load`."""
