"""A user's table, formula and weights, checked and aligned into arrays."""
