"""Priors, samplers, the PyTensor Op and the PyMC models.

Only `op`, `backends`, `distribution`, `pymc_model`, `pymc_priors`, `nuts` and `compat` import PyMC
or PyTensor, and they are imported when first needed.
"""
