"""Hypotheses about terms, and their Wald and likelihood-ratio tests."""
