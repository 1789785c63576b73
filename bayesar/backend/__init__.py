"""What the PyMC models of all variants share: the Op, distributions, priors and sampling.

PyMC takes seconds to import, so these modules are imported only when a PyMC model is wanted.
`logdet` and `versions` do not import it themselves.
"""
