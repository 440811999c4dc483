"""A SciPy family as a law whose parameters can move."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from jaxtail.fitting.optimise import NoFit
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.transform import ParameterTransform, Range
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.from_scipy import arguments_of, as_risk


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, repr=False)
class SciPyFamily:
    family: Any
    arguments: dict[str, Any]
    """Its shapes, `loc` and `scale`."""

    @staticmethod
    def of(law: Any, values: np.ndarray, lower: float = 0.0) -> "SciPyFamily":
        """From a frozen law, or from a family and SciPy's own first guess for these values.

        `lower` is the `loc` of a family that has a lower end.
        """
        if hasattr(law, "dist"):
            return SciPyFamily(law.dist, {k: float(v) for k, v in arguments_of(law).items()})
        # With its lower end left free, most such families have no bounded likelihood.
        fixed = {"floc": 0.0} if law.a > -np.inf else {}
        # SciPy's search expects values of about 1.
        centre = lower if fixed else float(np.median(values))
        unit = float(np.abs(values - centre).mean())
        with warnings.catch_warnings(action="ignore"):
            try:
                *shapes, loc, scale = law.fit((values - centre) / unit, **fixed)
            except (ValueError, RuntimeError) as error:
                raise NoFit(f"SciPy has no first guess for these values ({error})") from None
        return SciPyFamily.of(law(*shapes, centre + unit * loc, unit * scale), values)

    def parameters(self) -> Parameters:
        free = Parameters.of_users(self, ("loc",) if self.family.a > -np.inf else ())
        position = Range(centre=self.arguments["loc"], unit=self.arguments["scale"])
        pairs = zip(free.transform.names, free.transform.ranges, strict=True)
        ranges = [position if name == "loc" else span for name, span in pairs]
        return free._replace(transform=ParameterTransform(free.transform.names, ranges))

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        leaves = [(jax.tree_util.GetAttrKey(k), value) for k, value in self.arguments.items()]
        return leaves, (self.family, tuple(self.arguments))

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "SciPyFamily":
        return cls(static[0], dict(zip(static[1], leaves, strict=True)))

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value:.6g}" for name, value in self.arguments.items())
        return f"{self.family.name}({listed})"

    def terms(self, x: np.ndarray) -> np.ndarray:
        """The cumulative hazard and the log density."""
        with warnings.catch_warnings(action="ignore"):
            log_sf = self.family.logsf(x, **self.arguments)
            return np.array([-log_sf, self.family.logpdf(x, **self.arguments)])

    def marginal(self) -> AbstractMarginal:
        return as_risk("The fitted law", self.family(**self.arguments))
