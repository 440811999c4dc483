"""OpenTURNS' cross-entropy importance sampling, on the frailty construction."""

import itertools
import statistics

from ..timing import seconds
from .child import collect
from .peer import RTOL, Timing, has_arrived, no_answer

# The default, 0.25, fits a better proposal where it converges, which it does not always.
QUANTILE_LEVELS = (0.25, 0.1)
BLOCKS_A_STEP = 20
BLOCK_SIZE = 1000


def exceedance(case):
    """The event S > s over one normal and n exponentials: OpenTURNS' own copulas are bivariate."""
    import openturns as ot

    # The proposal fits a normal far better than the gamma variate that is half its square.
    frailty = "z^2 / 2" if case.family == "Clayton" else "0.5 / z^2"

    def one_plus_risk(exponential):
        t = f"{exponential} / ({frailty})"
        depth = f"log1p({t}) / 2" if case.family == "Clayton" else f"sqrt({t})"
        if case.survival:
            return f"exp({depth} / {case.alpha})"
        return f"(-expm1(-{depth}))^({-1 / case.alpha})"

    exponentials = [f"e{i}" for i in range(case.n)]
    formula = " + ".join(map(one_plus_risk, exponentials)) + f" - {case.n}"
    inputs = ot.RandomVector(ot.JointDistribution([ot.Normal()] + [ot.Exponential()] * case.n))
    total = ot.CompositeRandomVector(ot.SymbolicFunction(["z", *exponentials], [formula]), inputs)
    return ot.ThresholdEvent(total, ot.Greater(), case.s)


def simulate(algorithm, most_blocks, rtol):
    """Seconds and result of an OpenTURNS simulation."""
    algorithm.setMaximumOuterSampling(most_blocks)
    algorithm.setBlockSize(BLOCK_SIZE)
    algorithm.setMaximumCoefficientOfVariation(rtol)
    return seconds(algorithm.run)[0], algorithm.getResult()


def independent_runs(case, quantile_level):
    """The seconds of each run that arrives: it fits a proposal, and then draws from that."""
    import openturns as ot

    event = exceedance(case)
    for seed in itertools.count():
        ot.RandomGenerator.SetSeed(seed)
        try:
            fitting, fit = simulate(
                ot.StandardSpaceCrossEntropyImportanceSampling(event, quantile_level),
                BLOCKS_A_STEP,
                0.0,
            )
            proposal = ot.ImportanceSamplingExperiment(fit.getAuxiliaryDistribution())
            sampling, result = simulate(
                ot.ProbabilitySimulationAlgorithm(ot.StandardEvent(event), proposal), 10**9, RTOL
            )
        except (RuntimeError, TypeError):
            # OpenTURNS raises these when the proposal degenerates; a user would try another seed.
            continue
        if has_arrived(result.getProbabilityEstimate(), result.getStandardDeviation(), case.truth):
            yield fitting + sampling


def run_at_level(case, quantile_level, time_limit):
    times = collect("openturns", independent_runs, (case, quantile_level), time_limit)
    if not times:
        return no_answer("no run arrived within the time limit")
    return Timing(statistics.median(times), f"quantile level {quantile_level}, runs: {len(times)}")


def run(case, time_limit):
    """The better of the quantile levels."""
    timings = [run_at_level(case, level, time_limit) for level in QUANTILE_LEVELS]
    return min(timings, key=lambda timing: timing.seconds)
