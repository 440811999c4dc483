"""Tail probabilities and risk measures for sums of dependent, heavy-tailed risks."""

import importlib
import os
from types import ModuleType

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

from jaxtail import _migrations, _pickles
from jaxtail.aggregates import aggregate
from jaxtail.bounds.result import Bounds
from jaxtail.convolution.compound.marginal import Compound
from jaxtail.convolution.method import Convolution
from jaxtail.copulas.amh import AMH
from jaxtail.copulas.base import AbstractGenerator, Generator
from jaxtail.copulas.clayton import Clayton
from jaxtail.copulas.correlation import nearest_correlation
from jaxtail.copulas.elliptical import GaussianCopula, StudentCopula
from jaxtail.copulas.frank import Frank
from jaxtail.copulas.gumbel import Gumbel
from jaxtail.copulas.independence import Independence
from jaxtail.copulas.joe import Joe
from jaxtail.cover_summaries import reinsurance_summary
from jaxtail.covers import ceded, net, pure_premium
from jaxtail.derivatives import sensitivities
from jaxtail.estimates.estimate import Estimate
from jaxtail.estimates.warning import UnreliableEstimateWarning
from jaxtail.events import event_table, largest_claim
from jaxtail.fits import fit, fit_claims, fit_frequency, fit_marginal
from jaxtail.fitting.result import Fit
from jaxtail.marginals.base import AbstractMarginal, Marginal
from jaxtail.marginals.burr import Burr
from jaxtail.marginals.counts import Binomial, NegativeBinomial, Poisson
from jaxtail.marginals.empirical import Empirical
from jaxtail.marginals.frechet import Frechet
from jaxtail.marginals.gamma import Gamma, InverseGamma
from jaxtail.marginals.generalized_pareto import GeneralizedPareto
from jaxtail.marginals.layer import Layer
from jaxtail.marginals.lognormal import LogNormal
from jaxtail.marginals.lomax import Lomax, Pareto
from jaxtail.marginals.mixture import Mixture, ZeroInflated
from jaxtail.marginals.spliced import Spliced
from jaxtail.marginals.truncated import Truncated
from jaxtail.marginals.weibull import Weibull
from jaxtail.measures import allocate, expected_shortfall, stop_loss, value_at_risk
from jaxtail.plans import plan
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.probability import max_tail_probability, tail_asymptote, tail_bounds, tail_probability
from jaxtail.reinsurance.treaties import AggregateExcess, ExcessOfLoss, QuotaShare
from jaxtail.samples import sample, sample_conditional
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.methods.baselines import AsmussenKroese, Crude
from jaxtail.simulation.methods.nr1 import NR1
from jaxtail.simulation.methods.nr2 import NR2
from jaxtail.simulation.methods.nr3 import NR3
from jaxtail.simulation.methods.nr4 import NR4
from jaxtail.simulation.methods.tilted_radial import TiltedRadial
from jaxtail.simulation.tuning import Tuning
from jaxtail.summaries import summary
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
    "AggregateExcess",
    "AsmussenKroese",
    "Binomial",
    "Bounds",
    "Burr",
    "Clayton",
    "Compound",
    "Convolution",
    "Crude",
    "Empirical",
    "Estimate",
    "ExcessOfLoss",
    "Fit",
    "Frank",
    "Frechet",
    "Gamma",
    "GaussianCopula",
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
    "NegativeBinomial",
    "Pareto",
    "Poisson",
    "Portfolio",
    "QuotaShare",
    "Spliced",
    "StudentCopula",
    "TiltedRadial",
    "Truncated",
    "Tuning",
    "UnreliableEstimateWarning",
    "Weibull",
    "ZeroInflated",
    "aggregate",
    "allocate",
    "autotune",
    "ceded",
    "event_table",
    "expected_shortfall",
    "fit",
    "fit_claims",
    "fit_frequency",
    "fit_marginal",
    "largest_claim",
    "max_tail_probability",
    "nearest_correlation",
    "net",
    "plan",
    "pure_premium",
    "reinsurance_summary",
    "sample",
    "sample_conditional",
    "sensitivities",
    "stop_loss",
    "summary",
    "tail_asymptote",
    "tail_bounds",
    "tail_probability",
    "value_at_risk",
]


_pickles.register(globals()[name] for name in __all__)
_migrations.register({name: globals()[name] for name in __all__})


def __getattr__(name: str) -> ModuleType:
    """`jaxtail.plot` loads on first use."""
    if name == "plot":
        return importlib.import_module("jaxtail.plot")
    raise AttributeError(f"module 'jaxtail' has no attribute {name!r}")
