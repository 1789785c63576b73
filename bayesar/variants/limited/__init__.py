"""SAR and SEM for binary, censored and count outcomes, which depend on a latent Gaussian z."""
