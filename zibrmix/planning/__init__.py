"""The power of a future study, from the real subjects of a pilot."""
