"""SARME: the lag model with covariates that are measured with error."""
