"""The deterministic route: given the copula's frailty, the sum of the risks is a convolution.

The idea is from "Dependent risk models with Archimedean copulas", by Cossette, Marceau, Mtalai and
Veilleux (2018). `method` is the entry, and `refine` is the loop over the three steps `plan`,
`evaluate` and `read`.
"""
