"""What the driver runs."""

import abc

import equinox as eqx

from jaxtail.numerics.points import Points
from jaxtail.numerics.tracing import Numeric, Real


class AbstractKernel(eqx.Module):
    """Several quantities, each the sum of a known part and the mean of a draw."""

    known: Numeric
    """Shape (outputs,)."""

    @property
    @abc.abstractmethod
    def rows(self) -> int:
        """About how many numbers a draw keeps in one array, which sets the size of a chunk."""

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """Roughly the nanoseconds that a draw takes on one CPU core."""

    @property
    @abc.abstractmethod
    def quasi_random(self) -> bool:
        """Whether it takes Sobol points. Such a kernel is trusted to have sought out rare draws."""

    @property
    @abc.abstractmethod
    def watched(self) -> int:
        """How many of the leading outputs decide when to stop, and whether a run is reliable."""

    @property
    def compiles_slowly(self) -> bool:
        """Whether that takes longer than most of its runs do."""
        return True

    @property
    def has_jumps(self) -> Numeric | bool:
        """Whether a draw jumps as its point moves."""
        return False

    @property
    def has_kinks(self) -> bool:
        """Whether a draw bends as its point moves, as where a risk leaves an atom."""
        return False

    @property
    def may_be_constant(self) -> bool:
        """Whether equal draws can be the truth, as where a risk is always at its limit."""
        return False

    @property
    def least_size(self) -> Real:
        """`rtol` takes an output as at least this large."""
        return 0.0

    @abc.abstractmethod
    def draw(self, points: Points) -> Numeric:
        """Shape (outputs, points.size)."""
