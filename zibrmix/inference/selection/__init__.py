"""Choosing among models: criteria, cross-validation, subsets and averages."""
