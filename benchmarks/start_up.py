"""From the start of a process to its first answer, with no compilation cache."""

import compileall
import statistics
from pathlib import Path

import jaxtail

from .timing import in_new_process

NO_CACHE = "import os; os.environ['JAX_ENABLE_COMPILATION_CACHE'] = 'false'\n"
TRIVIAL = "import jax; jax.jit(jax.numpy.sin)(1.0).block_until_ready()"
ANSWER = """
import jaxtail as jt
book = jt.Portfolio([jt.Lomax(2.5)] * {n}, jt.Clayton(2), survival=True)
jt.tail_probability(book, 40 * {n}, key=0, progress=False)
"""


def one_start():
    """The unit of waiting: a process that imports JAX and jits one sine."""
    # pip does this on installing, but not for an editable install.
    compileall.compile_dir(Path(jaxtail.__file__).parent, quiet=1)
    return in_new_process(NO_CACHE + TRIVIAL)[0]


def run():
    scripts = NO_CACHE + ANSWER.format(n=5), NO_CACHE + ANSWER.format(n=1000)
    rounds = [[one_start(), *(in_new_process(code)[0] for code in scripts)] for _ in range(5)]
    start, five, thousand = map(statistics.median, zip(*rounds, strict=True))
    measured = f"{five / start:.1f} starts ({five:.1f} s)"
    yield "First simulated answer, five risks", measured, "<= 4 starts"
    yield "... 1,000 risks over five", f"{thousand / five:.1f}x", "<= 3x"
