"""Tables of a law that only the host can evaluate, built in NumPy so that they compile nothing."""
