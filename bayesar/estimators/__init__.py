"""Point estimators, one a file: arrays in, numbers out, and no PyMC."""
