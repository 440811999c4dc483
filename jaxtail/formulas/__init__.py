"""A user's function: traced once when it is given, and tabulated when it is used."""
