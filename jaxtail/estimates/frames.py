"""Labelled arrays as a pandas DataFrame."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def data_frame(columns: Mapping[str, Any], labels: Mapping[str, np.ndarray]) -> Any:
    """One row for each entry of these arrays of one shape, indexed by `labels` or by position."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "to_pandas needs pandas, which comes with the extra jaxtail[pandas]: run "
            "pip install '.[pandas]' in a clone of jaxtail, or pip install pandas."
        ) from error
    shape = np.shape(next(iter(columns.values())))
    levels = [
        pandas.Index(column.ravel().tolist(), name=heading, tupleize_cols=False)
        for heading, column in labels.items()
    ] or [pandas.Index(positions.ravel()) for positions in np.indices(shape or (1,))]
    index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
    return pandas.DataFrame({name: np.ravel(column) for name, column in columns.items()}, index)
