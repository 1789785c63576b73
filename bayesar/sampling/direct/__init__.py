"""The direct sampler, for a spatial regression with independent normal errors.

With normal priors the coefficients can be integrated out, which leaves a posterior of at most three
parameters. `marginal_grid` tabulates it, `proposal` draws from it, and `metropolis` corrects those
draws. The same grid finds the modes, and gives NUTS its coordinates in `whitening`.
"""
