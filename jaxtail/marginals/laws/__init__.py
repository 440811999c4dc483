"""`Law`, the one form in which the routes see a risk, and its kinds."""
