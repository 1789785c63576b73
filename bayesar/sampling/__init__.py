"""Sampling a posterior with NumPy alone: NUTS, the direct sampler, and checks of the draws."""
