"""Peak memory of the host process."""

from .timing import in_new_process

RUN = """
import jaxtail as jt
book = jt.Portfolio({marginals}, jt.Clayton(2), survival=True)
jt.tail_probability(book, {s}, method={method}, num_samples={count}, progress=False)
"""


def megabytes(**fields):
    return in_new_process(RUN.format(**fields))[1]


def run():
    few, many = (
        megabytes(marginals="[jt.Lomax(2.5)] * 5", s=200, method="jt.NR2()", count=count)
        for count in (1e7, 1e8)
    )
    yield (
        "NR2: peak memory at 1e8 draws, and at 1e7",
        f"{many:.0f} MB, {few:.0f} MB",
        "< 1 GB, equal",
    )
    marginals = "[jt.Lomax(2.5, 1 + k / 500) for k in range(1000)]"
    peak = megabytes(marginals=marginals, s=1e5, method=None, count=2**16)
    yield "`TiltedRadial`, 1,000 unequal risks: peak memory", f"{peak:.0f} MB", "< 2 GB"
