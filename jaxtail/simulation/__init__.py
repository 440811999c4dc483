"""The route by simulation: a model, methods that draw from it, and a driver that runs them."""
