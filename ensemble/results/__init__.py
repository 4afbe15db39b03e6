"""The analysis of a result, from its Dataset and nothing else."""
