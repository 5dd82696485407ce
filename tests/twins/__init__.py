"""The likelihoods again, in plain NumPy."""
