"""Deterministic bounds on the tail probability: the paper's second method, for any n."""
