"""Priors: the families, reading what a user wrote, the defaults and the joint prior."""
