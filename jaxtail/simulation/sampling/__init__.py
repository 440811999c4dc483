"""Draws of a portfolio's risks: plain, conditional, and ordered for importance sampling."""
