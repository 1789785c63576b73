"""Spatial panels: the same units over several periods, with fixed or random effects."""
