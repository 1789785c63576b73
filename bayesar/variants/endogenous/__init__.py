"""Endogenous covariates: the outcome and their first stage, with correlated errors."""
