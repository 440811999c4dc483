"""The routes that need no draws: the bounds and the asymptote."""
