"""The kinds of model, a folder each. `base.Variant` says what each must provide.

In each folder, `variant.py` ties the rest together, `model.py` is the PyMC model, `density.py` is
the same likelihood in NumPy, and the other files are estimators or what only that model needs.
"""
