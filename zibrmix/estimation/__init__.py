"""From arrays to estimates. Nothing here knows pandas or a column's name."""
