"""How often clean samples draw a warning about the data or the tail. Run it for the rates."""

import collections
import itertools
import warnings

import numpy as np
import pytest
from scipy import stats

import jaxtail as jt

LAWS = [
    (jt.Lomax, stats.lomax(2.5)),
    (jt.Lomax, stats.lomax(0.8)),
    (jt.LogNormal, stats.lognorm(0.4)),
    (jt.LogNormal, stats.lognorm(2.5)),
    (jt.Weibull, stats.weibull_min(0.4)),
    (jt.Weibull, stats.weibull_min(3)),
    (jt.Gamma, stats.gamma(0.1)),
    (jt.Gamma, stats.gamma(3)),
    (jt.InverseGamma, stats.invgamma(1.5)),
    (jt.Frechet, stats.invweibull(1.2)),
    (jt.Burr, stats.burr12(2, 0.8)),
    (jt.Pareto, stats.pareto(1.5)),
    (jt.GeneralizedPareto, stats.genpareto(0.3)),
]
FORMS = "plain", "rounded", "two digits", "zeros", "limit", "limits", "threshold", "thresholds"
ALARMS = "almost zero", "a total", "are exactly", "starts abruptly", "too light a", "too heavy a"


def clean_sample(law, form, rows, rng):
    """Losses, and the arguments that say how they were seen."""
    bounds = law.ppf(rng.uniform(0, 0.7, rows) if form == "thresholds" else 0.5)
    hidden = law.cdf(bounds) if form.startswith("threshold") else 0.0
    x = law.ppf(rng.uniform(hidden, 1, rows))
    if form == "rounded":
        # Rounding many losses to 0 does bias the tail, so the warning would then be right.
        return np.round(x / min(law.median() / 20, law.ppf(0.01))), {}
    if form == "two digits":
        return np.array([float(f"{value:.2g}") for value in x]), {}
    if form == "zeros":
        return x * (np.arange(rows) % 3 > 0), {}
    if form.startswith("limit"):
        limits = law.ppf(rng.uniform(0.5, 1, rows) if form == "limits" else 0.9)
        return np.minimum(x, limits), {"censored": x > limits}
    return x, {"truncated_below": bounds} if form.startswith("threshold") else {}


def alarms(is_named, sizes, repeats):
    """For each sample, its case and the warnings that it drew."""
    rng = np.random.default_rng(0)
    for (family, law), form, rows, _ in itertools.product(LAWS, FORMS, sizes, range(repeats)):
        x, options = clean_sample(law, form, rows, rng)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fitted = jt.fit_marginal(x, family if is_named else None, **options)
        # Coarse rounding leaves Pareto out of the choice, and then a missed tail is no false alarm.
        if any(
            row.family == family.__name__ and "rounding:" in row.note for row in fitted.candidates
        ):
            continue
        text = " ".join(str(warning.message) for warning in caught)
        yield (law.dist.name, *law.args, form, rows), [words for words in ALARMS if words in text]


@pytest.mark.slow
@pytest.mark.parametrize("is_named", [True, False])
def test_false_alarms_are_rare(is_named):
    found = [bool(drawn) for _, drawn in alarms(is_named, [20, 200, 3000], 3 if is_named else 1)]
    assert np.mean(found) < 0.01


if __name__ == "__main__":
    for is_named, repeats in (True, 6), (False, 1):
        found = list(alarms(is_named, [20, 60, 300, 3000], repeats))
        drawn = collections.Counter((*case, *words) for case, words in found if words)
        print(f"{'named' if is_named else 'chosen'}: {drawn.total()} of {len(found)}", flush=True)
        for case, count in drawn.items():
            print(f"{count:4}", *case, flush=True)
