"""One model for each of many taxa."""
