"""Time to a relative error of 0.1 %: both routes against what people would use instead."""

import math
import statistics

import jaxtail as jt

from .peers import CASES, PEERS, RTOL
from .timing import in_new_process, seconds

HEADER = ["", *(case.name for case in CASES)]
KEYS = range(1, 101)


def book_of(case):
    copula = getattr(jt, case.family)(case.theta)
    return jt.Portfolio([jt.Lomax(case.alpha)] * case.n, copula, case.survival)


def first_call(index, key):
    case = CASES[index]
    return seconds(lambda: jt.tail_probability(book_of(case), case.s, key=key))[0]


def warm_calls(case, keys):
    """The mean time, and the root mean square of the true relative error."""
    book = book_of(case)
    jt.tail_probability(book, case.s, key=keys[0])
    runs = [seconds(lambda key=key: jt.tail_probability(book, case.s, key=key)) for key in keys]
    error = math.sqrt(statistics.fmean((run.value / case.truth - 1) ** 2 for _, run in runs))
    if error > RTOL:
        raise RuntimeError(f"jaxtail's true error on {case.name} is {error:.1e}.")
    return statistics.fmean(elapsed for elapsed, _ in runs), error


def own_rows(name, keys):
    """One route's rows."""
    code = f"from {__spec__.name} import first_call; print(first_call({{}}, key={keys[0]}))"
    first = [in_new_process(code.format(index))[2] for index in range(len(CASES))]
    warm, errors = zip(*(warm_calls(case, keys) for case in CASES), strict=True)
    return [
        [f"{name}, first call", *map(duration, first)],
        ["... warm", *map(duration, warm)],
        ["... its true relative error", *(f"{error:.1e}" for error in errors)],
    ]


def duration(value):
    return f"{value * 1e3:.2g} ms" if value < 0.1 else f"{float(f'{value:.2g}'):,.10g} s"


def run(time_limit):
    """The table's rows, and notes on them."""
    rows = own_rows("jaxtail", [None] * 20) + own_rows("jaxtail by simulation", KEYS)
    notes = []
    for peer in PEERS:
        try:
            timings = [peer.run(case, time_limit) for case in CASES]
        except ImportError as error:
            rows.append([peer.name, *["not installed"] * len(CASES)])
            notes.append(f"{peer.name}: {error}. Install the `bench` extra.")
            continue
        rows.append([peer.name, *map(cell, timings)])
        noted = ((k, timing.note) for k, timing in enumerate(timings, 1) if timing and timing.note)
        notes += [f"{peer.name}, case {k}: {note}" for k, note in noted]
    return rows, notes


def cell(timing):
    if timing is None:
        return "does not apply"
    return "no answer" if timing.seconds == math.inf else duration(timing.seconds)
