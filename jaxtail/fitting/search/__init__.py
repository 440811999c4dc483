"""Finding the top of a likelihood, and judging what was found. It knows no laws."""
