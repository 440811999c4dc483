"""Event tables, and their closed forms by SciPy."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

import jaxtail as jt


class Events(NamedTuple):
    rate: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    exposure: np.ndarray

    def shapes(self):
        """Those of rows with no uncertainty are stand-ins."""
        _, mean, std, exposure = self
        total = mean * (exposure - mean) / np.where(std > 0, std, 1.0) ** 2 - 1
        ratio = mean / exposure
        return np.where(std > 0, [total * ratio, total * (exposure - mean) / exposure], 1.0)

    def rate_above(self, x):
        """How often an event costs more than each x."""
        (a, b), x = self.shapes(), np.asarray(x, float)[:, None]
        ratio, rest = (np.clip(y / self.exposure, 0, 1) for y in (x, self.exposure - x))
        tails = np.where(ratio < 0.5, special.betaincc(a, b, ratio), special.betainc(b, a, rest))
        return np.where(self.std > 0, tails, self.mean > x) @ self.rate

    def stop_loss(self, x):
        """The mean sum of the events' excesses over each x."""
        (a, b), x = self.shapes(), np.asarray(x, float)[:, None]
        rest = np.clip(1 - x / self.exposure, 0, 1)
        excess = self.mean * special.betainc(b, a + 1, rest) - x * special.betainc(b, a, rest)
        return np.where(self.std > 0, excess, np.maximum(self.mean - x, 0)) @ self.rate

    def simulated(self, periods):
        """Each event's period and loss."""
        random, total = np.random.default_rng(0), self.rate.sum()
        period = np.repeat(np.arange(periods), random.poisson(total, periods))
        row = random.choice(len(self.rate), len(period), p=self.rate / total)
        losses = self.exposure[row] * random.beta(*self.shapes()[:, row])
        return period, np.where(self.std[row] > 0, losses, self.mean[row])


SMALL = Events(
    rate=np.array([0.8, 0.2, 0.04, 0.005, 0.3]),
    mean=np.array([5.0, 20, 90, 400, 0]),
    std=np.array([6.0, 18, 70, 200, 0]),
    exposure=np.array([200.0, 400, 1000, 2000, 50]),
)


@functools.cache
def small_storm():
    return jt.event_table(*SMALL)


def random_events(rows, kind, total_rate):
    """Losses from 1e2 to 1e10, of which the larger are rarer."""
    random = np.random.default_rng(0)
    mean = 10 ** random.uniform(2, 10, rows)
    rate = 10 ** random.uniform(-3, 0, rows) * mean**-0.4
    exposure = mean * 10 ** random.uniform(0.05, 1 if kind == "U-shaped" else 4, rows)
    most = np.sqrt(mean * (exposure - mean))
    std = {
        "U-shaped": most * random.uniform(0.7, 0.999, rows),
        "narrow": mean * 10 ** random.uniform(-7, -1, rows),
        "certain": np.zeros(rows),
    }.get(kind, np.minimum(mean * random.uniform(0.3, 10, rows), 0.99 * most))
    if kind == "mixed":
        std[::5] = 0
        exposure[::15] = mean[::15]
        mean[5::15] = 0
    return Events(total_rate * rate / rate.sum(), mean, std, exposure)
