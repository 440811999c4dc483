"""A user's function: frozen when it is given, and tabulated when it is used."""
