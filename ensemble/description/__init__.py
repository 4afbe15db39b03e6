"""What is simulated: the keys of a study, their typed values, and how a result states them."""
