"""Particle tracks, from the files that trackers write."""
