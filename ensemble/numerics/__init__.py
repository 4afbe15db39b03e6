"""How a run is integrated, what that does to its result, and how a result is estimated with its error."""
