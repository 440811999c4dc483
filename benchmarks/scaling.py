"""How a fresh process's time and memory grow when a job is ten times its usual size."""

from .claims import CAPITAL
from .corners import IMPORTS, TABLE
from .start_up import NO_CACHE
from .timing import in_new_process

RISKS = """
risks = [jt.LogNormal(k / {size}, 1) if k % 2 else jt.Lomax(2.5, 1 + k / 9) for k in range({size})]
assert jt.allocate(jt.Portfolio(risks, jt.Gumbel(1.5)), 0.995, progress=False).reliable.all()
"""
ROWS = TABLE + "assert jt.fit(table({size}, [0.0, 0.5, 0.9]), progress=False).converged"
CLAIMS = CAPITAL.replace("{claims}", "{size}").replace("{body}", "jt.Empirical")
EVENTS = """
mean = 1e5 * rng.pareto(1.2, {size}).clip(0.01, 1e4)
storm = jt.event_table(np.full({size}, 5 / {size}), mean, 0.8 * mean, 20 * mean)
assert jt.value_at_risk(storm, 0.995).reliable
"""
LINES = """
lines = [jt.Compound(jt.Poisson(5 + k), jt.Lomax(2.2, 6)) for k in range({size})]
cover = dict.fromkeys(range({size}), jt.ExcessOfLoss(80, 20, reinstatements=[1], premium=9))
book = jt.net(jt.Portfolio(lines, jt.Gumbel(1.5)), cover)
assert jt.value_at_risk(book, 0.995, progress=False).reliable
"""
TOWER = """
edges = np.geomspace(20, 500, {size} + 1)
tower = [
    jt.ExcessOfLoss(high - low, low, reinstatements=[1], premium=1)
    for low, high in zip(edges[:-1], edges[1:])
]
kept = jt.net(jt.Compound(jt.Poisson(20), jt.Lomax(2.2, 6)), tower)
assert jt.value_at_risk(kept, 0.995, progress=False).reliable
"""
JOBS = {
    "risks in an allocation": (RISKS, 20),
    "rows in a fit": (ROWS, 2000),
    "claims in a listing": (CLAIMS, 2200),
    "events in a table": (EVENTS, 30_000),
    "reinsured lines": (LINES, 4),
    "layers in a tower": (TOWER, 2),
}


def run():
    for name, (code, size) in JOBS.items():
        usual, large = (
            in_new_process(NO_CACHE + IMPORTS + code.format(size=count))
            for count in (size, 10 * size)
        )
        yield (
            f"{10 * size:,} {name}, over {size:,}",
            f"{large[0] / usual[0]:.1f}x the time ({large[0]:.1f} s), "
            f"{large[1] / usual[1]:.1f}x the memory ({large[1]:.0f} MB)",
            "<= 10x",
        )
