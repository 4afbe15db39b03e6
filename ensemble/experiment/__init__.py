"""A user's own tracks: their tables, their statistics, and the simulation that finds the true D."""
