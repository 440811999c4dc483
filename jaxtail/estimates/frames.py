"""Labelled arrays as a pandas DataFrame."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtail.numerics.optional import import_pandas


def data_frame(columns: Mapping[str, Any], labels: Mapping[str, np.ndarray]) -> Any:
    """One row for each entry of these arrays of one shape, indexed by `labels` or by position."""
    pandas = import_pandas()
    shape = np.shape(next(iter(columns.values())))
    levels = [
        pandas.Index(column.ravel().tolist(), name=heading, tupleize_cols=False)
        for heading, column in labels.items()
    ] or [pandas.Index(positions.ravel()) for positions in np.indices(shape or (1,))]
    index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
    return pandas.DataFrame({name: np.ravel(column) for name, column in columns.items()}, index)
