"""Deterministic bounds on the tail probability, and its asymptote."""
