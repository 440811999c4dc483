"""Simulation of a book in which the copula joins the gross totals of reinsured risks.

Such a risk is drawn given its gross total, so the sum need not rise with the radius and has no
root. The draws are importance-sampled outcomes instead, and an event is counted by its indicator.
"""
