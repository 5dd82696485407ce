"""Reading tables of abundances and sample sheets."""
