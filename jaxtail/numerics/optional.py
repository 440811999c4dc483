"""Optional dependencies, imported on first use."""

from typing import Any


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "to_pandas needs pandas, which comes with the extra jaxtail[pandas]: run "
            "pip install '.[pandas]' in a clone of jaxtail, or pip install pandas."
        ) from error
    return pandas
