"""Log evidence by thermodynamic integration."""
