"""Tomography counts, and the readers that collect them."""
