"""Specification tests for a regression with normal errors. Nothing in them is dense."""
