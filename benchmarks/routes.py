"""The default against simulation: from a fresh process, after a change of book, and warm."""

import statistics
import warnings

import jaxtail as jt
from tests.references import MIXED_ROWS, REAL_ROWS, portfolio_of

from .start_up import NO_CACHE, one_start
from .timing import in_new_process, seconds, warm_seconds

SESSION = """
import json, time
import jaxtail as jt

def measures(risks, copula):
    book = jt.Portfolio(risks, copula)
    for measure in jt.value_at_risk, jt.expected_shortfall, jt.allocate:
        measure(book, 0.995, progress=False)
    return time.perf_counter()

risks = [jt.Lomax(2.5, 3), jt.LogNormal(0.5, 1.2), jt.Weibull(0.7, 2), jt.Burr(2, 1.5, 4)]
first = measures(risks, jt.Gumbel(1.5))
"""
CHANGES = """
added = measures([*risks, jt.Frechet(2.2)], jt.Gumbel(1.5))
copulas = jt.Clayton(2), jt.Frank(4), jt.Joe(1.7), jt.AMH(0.6)
changed = [added] + [measures(risks, copula) for copula in copulas]
print(json.dumps([added - first, max(b - a for a, b in zip(changed, changed[1:]))]))
"""
REAL_SESSION = """
import json, time
import jaxtail as jt
{imports}

def measures(book):
    for measure in jt.value_at_risk, jt.expected_shortfall, jt.allocate:
        measure(book, 0.995, progress=False)
    return time.perf_counter()

book = {book}
first = measures(book)
"""
REAL_CHANGES = """
risks = book.marginals
added = measures(jt.Portfolio([*risks, jt.Layer(jt.Frechet(2.2), 1, 50)], book.copula))
copulas = jt.Clayton(2), jt.Frank(4), jt.Joe(1.7), jt.AMH(0.6)
changed = [added] + [measures(jt.Portfolio(risks, copula)) for copula in copulas]
print(json.dumps([added - first, max(b - a for a, b in zip(changed, changed[1:]))]))
"""
LONGEST_SIMULATION = 1.5


def simulation_to(book, s, rtol):
    """A lower bound on its time. The last of the doublings alone counts, and where that is cut
    short, the error is taken to fall as fast as the draws grow."""
    count = 2**12
    while True:
        with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
            elapsed, estimate = seconds(
                lambda count=count: jt.tail_probability(book, s, num_samples=count, progress=False)
            )
        if estimate.relative_error <= rtol or elapsed > LONGEST_SIMULATION:
            return elapsed * max(estimate.relative_error / rtol, 1)
        count *= 2


def warm_times(row):
    """The default's time and the simulation's, to 1e-3 and to 1e-5."""
    book = portfolio_of(row)

    def timed(**options):
        return warm_seconds(
            lambda: jt.tail_probability(book, row["s"], progress=False, **options), 2
        )

    return (
        timed(),
        timed(method=jt.TiltedRadial()),
        timed(rtol=1e-5),
        simulation_to(book, row["s"], 1e-5),
    )


def waits(session, changes):
    """In starts: the session from a fresh process, and then the two changes."""
    rounds = [
        (
            one_start(),
            in_new_process(NO_CACHE + session)[0],
            *in_new_process(NO_CACHE + session + changes)[2],
        )
        for _ in range(3)
    ]
    start, *times = map(statistics.median, zip(*rounds, strict=True))
    return [(time / start, time) for time in times]


def real_waits(row):
    imports = "from scipy import stats" * ("stats." in row["book"])
    return waits(REAL_SESSION.format(imports=imports, book=row["book"]), REAL_CHANGES)


def waiting():
    worst = map(max, zip(*map(real_waits, REAL_ROWS[:5]), strict=True))
    for books, times in [
        ("four families", waits(SESSION, CHANGES)),
        ("five real books, at worst", worst),
    ]:
        names = (
            f"VaR, ES and allocation of {books}, from a fresh process",
            "... again, with a risk of a new family",
            "... again, with a new copula, at worst",
        )
        for name, (starts, time), target in zip(names, times, (4, 0.5, 0.5), strict=True):
            yield name, f"{starts:.2f} starts ({time:.2f} s)", f"<= {target} starts"


def run():
    yield from waiting()
    ours, theirs, ours_finer, theirs_finer = zip(*map(warm_times, MIXED_ROWS), strict=True)
    mean = statistics.geometric_mean
    gain = f"{mean(theirs) / mean(ours):.1f}x ({1e3 * mean(ours):.0f} ms)"
    yield "36 mixed books, warm, to 1e-3: the default's speed over `TiltedRadial`", gain, ">= 2x"
    yield (
        "... its slowest book",
        f"{max(ours) / one_start():.2f} starts ({max(ours):.2f} s)",
        "<= 1 start",
    )
    gain = f"over {mean(theirs_finer) / mean(ours_finer):.0f}x ({1e3 * mean(ours_finer):.0f} ms)"
    yield "... to 1e-5", gain, ">= 30x"
