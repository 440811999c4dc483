"""Tail probabilities and risk measures for sums of dependent, heavy-tailed risks."""

import importlib
import os
from types import ModuleType

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

from jaxtail import _moved
from jaxtail.asymptote import tail_asymptote
from jaxtail.bounds import tail_bounds
from jaxtail.estimates.estimate import Estimate
from jaxtail.estimates.labels import UnreliableEstimateWarning
from jaxtail.fits import fit, fit_marginal
from jaxtail.fitting.result import Fit
from jaxtail.generators.amh import AMH
from jaxtail.generators.base import AbstractGenerator
from jaxtail.generators.clayton import Clayton
from jaxtail.generators.custom import Generator
from jaxtail.generators.frank import Frank
from jaxtail.generators.gumbel import Gumbel
from jaxtail.generators.independence import Independence
from jaxtail.generators.joe import Joe
from jaxtail.lattice.bounds.result import Bounds
from jaxtail.lattice.convolution.answers import Convolution
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.burr import Burr
from jaxtail.marginals.custom import Marginal
from jaxtail.marginals.empirical import Empirical
from jaxtail.marginals.frechet import Frechet
from jaxtail.marginals.gamma import Gamma, InverseGamma
from jaxtail.marginals.generalized_pareto import GeneralizedPareto
from jaxtail.marginals.layer import Layer
from jaxtail.marginals.lognormal import LogNormal
from jaxtail.marginals.lomax import Lomax
from jaxtail.marginals.mixture import Mixture
from jaxtail.marginals.pareto import Pareto
from jaxtail.marginals.spliced import Spliced
from jaxtail.marginals.truncated import Truncated
from jaxtail.marginals.weibull import Weibull
from jaxtail.marginals.zero_inflated import ZeroInflated
from jaxtail.measures import allocate, expected_shortfall, stop_loss, value_at_risk
from jaxtail.portfolio import Portfolio
from jaxtail.probability import max_tail_probability, tail_probability
from jaxtail.samples import sample, sample_conditional
from jaxtail.simulation.methods.asmussen_kroese import AsmussenKroese
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.methods.crude import Crude
from jaxtail.simulation.methods.nr1 import NR1
from jaxtail.simulation.methods.nr2 import NR2
from jaxtail.simulation.methods.nr3 import NR3
from jaxtail.simulation.methods.nr4 import NR4
from jaxtail.simulation.methods.tilted_radial import TiltedRadial
from jaxtail.simulation.tuning.result import Tuning
from jaxtail.summaries import summary
from jaxtail.totals.aggregate import aggregate
from jaxtail.totals.compound.marginal import Compound
from jaxtail.tuning import autotune

__all__ = [
    "AMH",
    "NR1",
    "NR2",
    "NR3",
    "NR4",
    "AbstractGenerator",
    "AbstractMarginal",
    "AbstractMethod",
    "AsmussenKroese",
    "Bounds",
    "Burr",
    "Clayton",
    "Compound",
    "Convolution",
    "Crude",
    "Empirical",
    "Estimate",
    "Fit",
    "Frank",
    "Frechet",
    "Gamma",
    "GeneralizedPareto",
    "Generator",
    "Gumbel",
    "Independence",
    "InverseGamma",
    "Joe",
    "Layer",
    "LogNormal",
    "Lomax",
    "Marginal",
    "Mixture",
    "Pareto",
    "Portfolio",
    "Spliced",
    "TiltedRadial",
    "Truncated",
    "Tuning",
    "UnreliableEstimateWarning",
    "Weibull",
    "ZeroInflated",
    "aggregate",
    "allocate",
    "autotune",
    "expected_shortfall",
    "fit",
    "fit_marginal",
    "max_tail_probability",
    "sample",
    "sample_conditional",
    "stop_loss",
    "summary",
    "tail_asymptote",
    "tail_bounds",
    "tail_probability",
    "value_at_risk",
]


_moved.register()


def __getattr__(name: str) -> ModuleType:
    """`jaxtail.plot` loads on first use."""
    if name == "plot":
        return importlib.import_module("jaxtail.plot")
    raise AttributeError(f"module 'jaxtail' has no attribute {name!r}")
