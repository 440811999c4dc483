"""Archimedean generators: one file a family, beside the base class that derives the rest."""
