"""Invented data sets, and the searches that gave the kernels' constants."""
