"""From the start of a process to its first answer, with no compilation cache."""

import compileall
import statistics
from pathlib import Path

import jaxtail

from .timing import ROOT, in_new_process

NO_CACHE = "import os; os.environ['JAX_ENABLE_COMPILATION_CACHE'] = 'false'\n"
TRIVIAL = "import jax; jax.jit(jax.numpy.sin)(1.0).block_until_ready()"
ANSWER = """
import jaxtail as jt
book = jt.Portfolio([jt.Lomax(2.5)] * {n}, jt.Clayton(2), survival=True)
jt.tail_probability(book, 40 * {n}, key=0, progress=False)
"""
TUNED = """
import jaxtail as jt
book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Generator(lambda t: (1 + t**0.7) ** -1.5), True)
tuned = jt.autotune(book, 200.0, jt.NR4(), progress=False)
jt.tail_probability(book, 200.0, method=tuned.method, progress=False)
"""
MEASURES = """
import jaxtail as jt
risks = [jt.Lomax(2.5, 3), jt.LogNormal(0.5, 1.2), jt.Weibull(0.7, 2), jt.Burr(2, 1.5, 4)]
book = jt.Portfolio(risks, jt.Gumbel(1.5))
for measure in jt.value_at_risk, jt.expected_shortfall, jt.allocate:
    measure(book, 0.995, key=1, progress=False)
"""
GRADIENT = """
import time, jax, jaxtail as jt
def shortfall(theta):
    book = jt.Portfolio([jt.Lomax(2.5), jt.LogNormal(0, 1), jt.Weibull(0.5)], jt.Gumbel(theta))
    return jt.expected_shortfall(book, 0.995, num_samples=2**14).value
gradient = {}
float(gradient(1.5))
start = time.perf_counter()
float(gradient(1.6))
print(time.perf_counter() - start)
"""
TOTALS = """
import io, numpy as np, pandas as pd, jaxtail as jt
rng = np.random.default_rng(0)
losses = rng.weibull([1, 0.8, 4], (2000, 3)) / rng.gamma(3, size=(2000, 1)) ** [1, 1.2, 0.3]
book = jt.fit(pd.DataFrame(losses * [400, 300, 500]), progress=False).portfolio
str(jt.summary(book, 0.995))
jt.plot.allocation(jt.allocate(book, 0.995)).figure.savefig(io.BytesIO())
"""
README = (ROOT / "README.md").read_text(encoding="utf-8").split("```python")[1].split("```")[0]
SESSIONS = {
    "The README's first example": (
        f"import tempfile; os.chdir(tempfile.gettempdir()){README}print('null')",
        4,
    ),
    "An automatic fit of 2,000 rows by 3, its summary and a picture": (TOTALS, 4),
    "First simulated answer, five risks": (ANSWER.format(n=5), 4),
    "... and 1,000 risks": (ANSWER.format(n=1000), 12),
    "VaR, ES and allocation of four families, with a `key`": (MEASURES, 9),
    "A custom generator, `autotune` and NR4": (TUNED, 7),
    "`jax.grad` of a simulated ES of three families in theta, with a `jit` around it": (
        GRADIENT.format("jax.jit(jax.grad(shortfall))"),
        13,
    ),
    "... with none": (GRADIENT.format("jax.grad(shortfall)"), 13),
}


def one_start():
    """The unit of waiting: a process that imports JAX and jits one sine."""
    # pip does this on installing, but not for an editable install.
    compileall.compile_dir(Path(jaxtail.__file__).parent, quiet=1)
    return in_new_process(NO_CACHE + TRIVIAL)[0]


def run():
    for name, (code, target) in SESSIONS.items():
        rounds = [(one_start(), *in_new_process(NO_CACHE + code)) for _ in range(3)]
        starts, times, _, printed = zip(*rounds, strict=True)
        start, time = statistics.median(starts), statistics.median(times)
        yield name, f"{time / start:.1f} starts ({time:.1f} s)", f"<= {target} starts"
    again = statistics.median(printed)
    yield "... and each later call", f"{again / start:.2f} starts ({again:.2f} s)", "<= 1 start"
