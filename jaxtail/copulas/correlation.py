"""Correlation matrices as people give them: checked, completed, and matched to risks by name."""

import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtail.numerics.arguments import labels_of, plain_name, real_array, untraced
from jaxtail.numerics.tracing import Numeric, is_concrete, stop_gradient, xp

LEAST_EIGENVALUE = 1e-10
"""Below this a matrix counts as singular."""

ROUNDING = 1e-6
"""Enough for a matrix that was computed in float32."""
_REPAIRED_EIGENVALUE = 1e-6

Labels = tuple[Hashable, ...] | None


class LabelledMatrix(NamedTuple):
    """A user's square matrix with both triangles filled in. Errors call it `name`."""

    name: str
    values: Numeric
    labels: Labels

    @staticmethod
    def of(name: str, given: Any) -> "LabelledMatrix":
        values, labels = _square(name, given)
        values = xp.where(xp.isnan(values), values.T, values)
        is_diagonal = np.eye(len(values), dtype=bool)
        values = xp.where(is_diagonal & xp.isnan(values), 1.0, values)
        known = xp.where(is_diagonal, 0.0, stop_gradient(values))
        is_triangle = (known * known.T == 0).all() & (known != 0).any()
        matrix = LabelledMatrix(
            name, xp.where(is_triangle & ~is_diagonal, values + values.T, values), labels
        )
        if is_concrete(known) and np.isnan(known).any():
            raise ValueError(
                f"{matrix.entry(np.isnan(known))} is missing from both triangles. Fill it in, with "
                "0 for no correlation."
            )
        return matrix

    def entry(self, ranking: Numeric) -> str:
        """The name of the entry that ranks highest."""
        return self.entry_at(*np.unravel_index(np.argmax(ranking), ranking.shape))

    def entry_at(self, row: Any, column: Any) -> str:
        labels = self.labels or range(len(self.values))
        return f"{self.name}[{labels[row]!r}, {labels[column]!r}]"

    def check_scale(self, largest: float = 1.0) -> None:
        """Refuse percentages and covariances."""
        values = np.asarray(stop_gradient(self.values))
        diagonal, sizes = np.diag(values), np.abs(values)
        misses = np.diag(np.abs(diagonal - 1))
        if np.allclose(diagonal, 100) and sizes.max() <= 100 * largest + 1e-4:
            raise ValueError(
                f"{self.entry_at(0, 0)} is 100, so the matrix seems to be in percent. Divide it by "
                "100."
            )
        if misses.max() > ROUNDING:
            fix = (
                "If this is a covariance matrix, divide each entry by the standard deviations of "
                "its row and its column. If it is a triangle, include its diagonal."
                if diagonal.min() > 0
                else "Put 1 on the diagonal."
            )
            raise ValueError(
                f"{self.entry(misses)} is {diagonal[np.argmax(misses.max(0))]:g}, but a risk's "
                f"correlation with itself is 1. {fix}"
            )
        if sizes.max() > largest + ROUNDING:
            raise ValueError(
                f"{self.entry(sizes)} is {values.flat[np.argmax(sizes)]:g}, but a correlation lies "
                "between -1 and 1. If it is in percent, divide it by 100."
            )

    def check_symmetric(self) -> None:
        values = np.asarray(stop_gradient(self.values))
        row, column = np.unravel_index(np.argmax(np.abs(values - values.T)), values.shape)
        if abs(values[row, column] - values[column, row]) > ROUNDING:
            raise ValueError(
                f"{self.name} is not symmetric: {self.entry_at(row, column)} is "
                f"{values[row, column]:g}, but {self.entry_at(column, row)} is "
                f"{values[column, row]:g}. Correct one of them, or fill in only one triangle."
            )

    def check_positive_definite(self, matrix: str = "matrix") -> None:
        """`matrix` is what to mend if it is not."""
        values = np.asarray(symmetrised(stop_gradient(self.values)))
        if not np.isfinite(values).all():
            raise ValueError(f"{self.entry(~np.isfinite(values))} is not a finite number.")
        if np.linalg.eigvalsh(values)[0] > LEAST_EIGENVALUE:
            return
        eigenvalues, vectors = np.linalg.eigh(values)
        sizes = np.triu(np.abs(values), 1)
        if sizes.max() > 1 - 2 * LEAST_EIGENVALUE:
            cause = f"{self.entry(sizes)} is {values.flat[np.argmax(sizes)]:g}"
        else:
            pulls = np.triu(-values * np.outer(vectors[:, 0], vectors[:, 0]), 1)
            cause = f"{self.entry(pulls)} does most to lower it"
        raise ValueError(
            f"{self.name} is not positive definite: its least eigenvalue is "
            f"{np.round(eigenvalues[0], 10) + 0.0:.3g}, and {cause}. Correct it, or give "
            f"the copula jt.nearest_correlation({matrix}), which changes it as little as possible."
        )


def symmetrised(values: Numeric) -> Numeric:
    """With a diagonal of 1. So a pair's derivative is shared by its two entries."""
    return xp.where(np.eye(len(values), dtype=bool), 1.0, (values + values.T) / 2)


def _square(name: str, given: Any) -> tuple[Numeric, Labels]:
    """With NaN for a blank, and with a frame's rows in the order of its columns."""
    labels: Any = labels_of(given)
    given = _with_whole_rows(name, given)
    if not is_concrete(given):
        values = jnp.asarray(given, float)
    elif isinstance(given, Mapping):
        raise TypeError(
            f"{name} must be a number, a matrix or a frame, not a dict. Pass "
            "pandas.DataFrame(that dict)."
        )
    else:
        values = _with_blanks(name, given)
    if values.ndim != 2 or len(values) != values.shape[1] or len(values) < 2:
        raise ValueError(
            f"{name} must be a square matrix with a row and a column for each of two or more "
            f"risks, but has shape {values.shape}. For a table of losses, use jt.fit."
        )
    positions = list(range(len(values)))
    rows: list[Any] = list(getattr(given, "index", positions)) if labels else positions
    if not labels:
        return values, None
    if labels == positions and set(rows) != set(positions):
        labels = rows
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} has two columns named {max(labels, key=labels.count)!r}.")
    if set(rows) == set(labels):
        values = values[[rows.index(label) for label in labels]]
    elif rows != positions:
        missing = next(label for label in labels if label not in rows)
        raise ValueError(f"{name} has a column {missing!r}, but no such row. Label the two alike.")
    return values, tuple(map(plain_name, labels))


def _with_whole_rows(name: str, given: Any) -> Any:
    """The rows of a triangle may stop at the diagonal, or start there."""
    if isinstance(given, list | tuple) and all(
        isinstance(row, list | tuple) or np.ndim(row) for row in given
    ):
        n, lengths = len(given), [len(row) for row in given]
        if lengths == list(range(1, n + 1)):
            given = [[*row, *[np.nan] * (n - len(row))] for row in given]
        elif lengths == list(range(n, 0, -1)):
            given = [[*[np.nan] * (n - len(row)), *row] for row in given]
        elif len(set(lengths)) > 1:
            raise ValueError(
                f"{name} has rows of {reprlib.repr(lengths)} entries. Give whole rows, or a "
                "triangle with its diagonal."
            )
    return given


def _with_blanks(name: str, given: Any) -> np.ndarray:
    cells = np.ma.filled(np.ma.array(given, dtype=object), None)
    is_blank = np.isin(cells.astype(str), ["", "None", "nan", "<NA>"])
    return np.where(is_blank, np.nan, real_array(name, np.where(is_blank, 0.0, cells).tolist()))


def order_for(labels: Labels, size: int, names: Sequence[Hashable]) -> np.ndarray:
    """The row of a matrix for each of a portfolio's risks; by position if either has no names."""
    are_named = all(list(own) != list(range(len(own))) for own in (names, labels or ()))
    if labels and (are_named or set(labels) == set(names)):
        if missing := [name for name in names if name not in labels]:
            raise ValueError(
                f"correlation has no row for the risk {missing[0]!r}, but only for "
                f"{reprlib.repr(list(labels))}. Label the two alike, or pass a plain array to "
                "match them by position."
            )
        if spare := [label for label in labels if label not in names]:
            raise ValueError(
                f"correlation is {size} by {size}, but there are {len(names)} risks, and none is "
                f"named {spare[0]!r}. Select theirs, as in frame.loc[names, names]."
            )
        return np.array([labels.index(name) for name in names])
    if size != len(names):
        raise ValueError(
            f"correlation is {size} by {size}, but there are {len(names)} risks. Give a row and a "
            "column for each risk, or one number for all the pairs."
        )
    return np.arange(size)


def nearest_correlation(matrix: Any) -> Any:
    """The valid correlation matrix that is nearest by the sum of squared changes.

    A valid one is returned as it is. Any other gets a least eigenvalue of 1e-6, so that the copulas
    take it. One triangle is enough, and a frame keeps its labels.

    >>> jt.nearest_correlation([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]]).round(3)[0].tolist()
    [1.0, 0.743, 0.105]
    """
    untraced("nearest_correlation", matrix)
    given = LabelledMatrix.of("matrix", matrix)
    given.check_scale(largest=2.0)
    values = symmetrised(np.asarray(given.values))
    if np.linalg.eigvalsh(values)[0] <= LEAST_EIGENVALUE:
        values = nearest_valid(values, _REPAIRED_EIGENVALUE)
    if (columns := labels_of(matrix)) is None:
        return values
    if not hasattr(matrix, "index"):
        return type(matrix)(dict(zip(columns, values, strict=True)))
    labels, rows = list(given.labels or columns), list(matrix.index)
    order = [labels.index(row) for row in rows] if set(rows) == set(labels) else rows
    return type(matrix)(values[order], index=matrix.index, columns=matrix.columns)


def nearest_valid(values: Numeric, least_eigenvalue: float) -> np.ndarray:
    """By the dual problem, which is smooth and has no constraints (Malick, 2004)."""
    from scipy.optimize import minimize

    floor, target = least_eigenvalue * np.eye(len(values)), 1 - least_eigenvalue

    def positive_part(shifts: np.ndarray) -> np.ndarray:
        eigenvalues, vectors = np.linalg.eigh(values - floor + np.diag(shifts))
        return (vectors * np.maximum(eigenvalues, 0.0)) @ vectors.T

    def dual(shifts: np.ndarray) -> tuple[float, np.ndarray]:
        part = positive_part(shifts)
        return (part**2).sum() / 2 - target * shifts.sum(), np.diag(part) - target

    options = {"gtol": 1e-10, "ftol": 0.0}
    best = minimize(dual, np.zeros(len(values)), method="L-BFGS-B", jac=True, options=options)
    nearest = positive_part(best.x) + floor
    scales = np.sqrt(np.diag(nearest))
    return np.asarray(symmetrised(nearest / np.outer(scales, scales)))
