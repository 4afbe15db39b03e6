"""The step on a closed shape: along a geodesic, as far as a normal kick carries."""
