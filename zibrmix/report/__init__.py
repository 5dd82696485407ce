"""Tables, plots, pages and archives: a fit, written out."""
