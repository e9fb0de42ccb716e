"""What every other package uses: errors, names, seeds, execution and the base of results."""
