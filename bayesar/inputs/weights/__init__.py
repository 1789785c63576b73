"""Spatial weights: read from any source, or built from places, and matched to the data."""
