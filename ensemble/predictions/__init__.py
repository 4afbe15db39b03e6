"""Answers that need no simulation: for a patch of thermal waves, and for a height map."""
