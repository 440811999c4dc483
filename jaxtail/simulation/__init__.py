"""The route by simulation: a model, methods that draw from it, and a driver that runs them.

A verb enters at `tails` or `measures`. For each threshold, `preparation` turns a method into a
kernel, and `driver.run` averages that kernel's draws.
"""
