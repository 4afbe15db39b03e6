"""Height maps from files and arrays."""
