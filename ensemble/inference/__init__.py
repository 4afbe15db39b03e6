"""Short simulations in this process, for an analysis that compares measured tracks with a shape."""
