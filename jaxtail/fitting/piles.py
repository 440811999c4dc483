"""Amounts that pile up on one value, which a likelihood of exact values would misread.

Each function gives a remark for the user, which is empty if there is no such pile.
"""

import numpy as np

from jaxtail.fitting.data import Column

_ROUNDED, _CAPPED, _TIED = 0.02, 0.005, 0.25
"""The shares of a column from which each kind of pile is worth a remark."""


def on_least(column: Column) -> str:
    values, counts = np.unique(column.values[column.is_exact], return_counts=True)
    if counts[0] <= max(2, _ROUNDED * counts.sum()):
        return ""
    return (
        f"In {column.subject}, {counts[0] / counts.sum():.0%} of the amounts are their least, "
        f"{values[0]:g}, as after coarse rounding. The likelihood takes them as exact, which may "
        "mislead the choice of a family. Check the fit with jt.plot.fit."
    )


def on_largest(column: Column) -> str:
    values, counts = np.unique(column.values[column.is_exact], return_counts=True)
    if counts[-1] <= max(2, _CAPPED * counts.sum(), 2 * counts[-2]):
        return ""
    return (
        f"In {column.subject}, {counts[-1]:,} amounts are their largest, {values[-1]:g}, as at a "
        "policy limit. Taken as exact, they make the tail too light. If they are only lower "
        "bounds, mark them with censored=."
    )


def of_ranks(column: Column) -> str:
    values, counts = np.unique(column.values, return_counts=True)
    if counts.max() <= _TIED * counts.sum():
        return ""
    return (
        f"{column.subject} is {values[counts.argmax()]:g} in {counts.max() / counts.sum():.0%} of "
        "its rows, and so many tied ranks bias the copula. Give that column a family, whose "
        "likelihood allows for zeros and for censored values."
    )
