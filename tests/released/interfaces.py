"""Every name, argument and attribute of each release. Add a release; never change one."""

from typing import NamedTuple


class Interface(NamedTuple):
    """What a release added to those before it."""

    names: str
    """From `__all__`."""
    calls: list[str]
    """Signatures, from the top-level package."""
    attributes: dict[str, str]
    """For each class, what can be read from an instance."""


def on(kinds, calls):
    return [f"{kind}.{call}" for kind in kinds for call in calls.split()]


def kinds_of(calls):
    return [call.split("(")[0] for call in calls]


def arguments_of(calls):
    """Each argument is also an attribute."""
    pairs = (call.removesuffix(")").split("(") for call in calls)
    return {kind: " ".join(a.split("=")[0] for a in rest.split(", ")) for kind, rest in pairs}


SHARED = "num_samples=None, rtol=None, key=None, progress=None"
MEASURES = [
    "value_at_risk(portfolio, level",
    "expected_shortfall(portfolio, level",
    "allocate(portfolio, level",
    "stop_loss(portfolio, s",
]
FAMILIES = "Clayton", "Gumbel", "Frank", "Joe", "AMH"
GENERATORS = *FAMILIES, "Independence", "Generator", "AbstractGenerator"
OF_GENERATORS = (
    "cdf(u) phi(t) inverse(u) derivative(t,k) radial_cdf(r,n) radial_sf(r,n) kendall_cdf(z,n)"
)
OF_MARGINALS = "cdf(x) sf(x) logsf(x) ppf(q) isf(q)"
MARGINALS = [
    "Lomax(alpha, scale=1)",
    "Pareto(alpha, scale=1)",
    "GeneralizedPareto(xi, scale=1, loc=0)",
    "Burr(c, k, scale=1)",
    "Frechet(alpha, scale=1)",
    "LogNormal(mu, sigma)",
    "Weibull(shape, scale=1)",
]

FIRST = Interface(
    """AMH NR1 NR2 NR3 NR4 AbstractGenerator AbstractMarginal AbstractMethod AsmussenKroese Bounds
    Burr Clayton Crude Estimate Frank Frechet GeneralizedPareto Generator Gumbel Independence Joe
    LogNormal Lomax Marginal Pareto Portfolio TiltedRadial Tuning Weibull allocate autotune
    expected_shortfall max_tail_probability sample sample_conditional stop_loss tail_asymptote
    tail_bounds tail_probability value_at_risk""",
    [
        "Portfolio(marginals, copula, survival=False)",
        *(f"{family}{call}" for family in FAMILIES for call in ("(theta)", ".from_tau(tau)")),
        "Independence()",
        "Generator(phi, inverse=None, *, index_at_zero=None, index_at_infinity=None)",
        *on(GENERATORS, OF_GENERATORS),
        *MARGINALS,
        "Marginal(sf, isf=None, *, tail_index=None)",
        *on([*kinds_of(MARGINALS), "Marginal", "AbstractMarginal"], OF_MARGINALS),
        f"tail_probability(portfolio, s, *, method=None, {SHARED})",
        *(f"{start}, *, {SHARED})" for start in MEASURES),
        "Estimate.interval(level=0.95)",
        "TiltedRadial()",
        "NR1()",
        "NR2()",
        "NR3(lam=None)",
        "NR4(kappa=None)",
        "Crude()",
        "AsmussenKroese()",
        "AbstractMethod.prepare(problem, seed)",
        "AbstractMethod.draw(problem, state, points)",
        "autotune(portfolio, s, method, *, optimizer=None, steps=30, key=None, progress=None)",
        "tail_bounds(portfolio, s, *, m=None, progress=None)",
        "Bounds(lower, upper, m)",
        "tail_asymptote(portfolio, s)",
        "max_tail_probability(portfolio, s)",
        "sample(portfolio, num_samples, *, key=None, method=None)",
        "sample_conditional(portfolio, num_samples, index, lower, upper, *, key=None)",
        "plot.tail_curve(s, estimate, *, bounds=None, asymptote=None, level=0.95, "
        "label='estimate', ax=None)",
        "plot.compare_methods(estimates, *, ax=None)",
        "plot.tuning(result, *, ax=None)",
        "plot.allocation(estimate, names=None, *, level=0.95, ax=None)",
    ],
    {
        "Portfolio": "marginals copula survival",
        **dict.fromkeys(FAMILIES, "theta tau"),
        "Independence": "tau",
        "Generator": "tau index_at_zero index_at_infinity",
        **arguments_of([*MARGINALS, "NR3(lam)", "NR4(kappa)"]),
        "Marginal": "tail_index",
        "AbstractMethod": "differentiable",
        "Estimate": "value std_error relative_error cv num_samples reliable",
        "Bounds": "lower upper m",
        "Tuning": "method cv initial_cv history.parameter history.cv",
    },
)

GAMMAS = ["Gamma(shape, scale=1)", "InverseGamma(shape, scale=1)"]
WRAPPERS = [
    "Layer(risk, deductible=0, limit=inf, share=1)",
    "ZeroInflated(risk, zero_probability)",
    "Truncated(risk, lower=-inf, upper=inf)",
    "Mixture(risks, weights)",
    "Spliced(body, tail, threshold, tail_probability=None)",
    "Empirical(values, weights=None)",
]
NEW_MARGINALS = [*GAMMAS, *WRAPPERS, "Compound(frequency, severity)"]

SECOND = Interface(
    """Compound Convolution Empirical Fit Gamma InverseGamma Layer Mixture Spliced Truncated
    UnreliableEstimateWarning ZeroInflated aggregate fit fit_marginal summary""",
    [
        "Portfolio.logpdf(x)",
        *on(GENERATORS, "logpdf(u)"),
        *NEW_MARGINALS,
        "Marginal(sf, isf=None, *, tail_index=None, atoms_and_kinks=())",
        "aggregate(portfolio, *, progress=None)",
        *on(kinds_of(NEW_MARGINALS), OF_MARGINALS),
        *on(
            [*kinds_of(MARGINALS + NEW_MARGINALS), "Marginal", "AbstractMarginal"],
            "mean() atoms_and_kinks() pdf(x) logpdf(x)",
        ),
        "fit(data, marginals=None, copula=None, *, survival=None, censored=None, joint=True, "
        "progress=None)",
        "fit_marginal(values, family=None, *, censored=None, truncated_below=None)",
        "Fit.std_error_of(function, *, progress=None)",
        *on(["Fit", "Estimate"], "to_pandas()"),
        *(f"{start}, *, method=None, {SHARED})" for start in MEASURES),
        f"summary(portfolio, level, *, method=None, {SHARED})",
        "Convolution()",
        "tail_bounds(portfolio, s, *, m=None, rtol=None, progress=None)",
        "plot.fit(fitted, risks=None, *, ax=None)",
    ],
    {
        "Portfolio": "names",
        **dict.fromkeys([*FAMILIES, "Independence", "Generator"], "tail_dependence"),
        "AbstractGenerator": "tau tail_dependence",
        **arguments_of(GAMMAS + WRAPPERS),
        "Estimate": "method shape ndim",
        "Fit": "portfolio parameters std_errors covariance log_likelihood aic bic converged "
        "candidates",
    },
)

RELEASES = {"5fa7ca9": FIRST, "6e9d672": SECOND}
