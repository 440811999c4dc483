"""The sum of a random number of claims."""
