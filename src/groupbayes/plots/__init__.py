"""Figures. They know results only by what those offer, so results may import them."""
