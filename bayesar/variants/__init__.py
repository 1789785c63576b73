"""A folder for each kind of model. `base.Variant` says what each one must provide."""
