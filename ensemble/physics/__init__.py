"""Equations and theory on plain arrays. Lengths are in lattice spacings, energies in kT, times in s."""
