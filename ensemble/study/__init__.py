"""What to simulate: from a study file to systems in lattice units. Unit strings end here."""
