"""Level and power of a study, on real counts with labels drawn at random."""
