"""What explains one subject's data."""
