"""From checked keys to the membranes to run: the sweep, the steps and their cost."""
