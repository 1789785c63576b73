"""The lag model for a quantile of the outcome."""
