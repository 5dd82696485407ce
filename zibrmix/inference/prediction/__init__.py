"""Predictions, marginal means and simulated responses."""
