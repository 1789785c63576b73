"""What users hold: the models and their results. These only wire the other folders together."""
