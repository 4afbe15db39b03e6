"""A study, from the keys that a user writes to the plan of its run."""
