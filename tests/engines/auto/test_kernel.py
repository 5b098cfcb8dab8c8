"""The kernel, in vectors of floats, against its twin in doubles."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from auto_panels import SHOP_COLUMNS, frame_of, shops
from auto_twin import Twin, mixture_pmf, negative_binomial
from numpy.testing import assert_allclose
from scipy import stats

from zmscd import AutoZM, Panel
from zmscd._core.auto.rows import Mark, Record, State
from zmscd._engines.auto.classes import N_CLASSES
from zmscd._engines.auto.ranges import RANGES, from_cube

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
RANDOM, N = np.random.default_rng(0), 70
WEEKS = pd.date_range("2021-01-04", periods=N, freq="W-MON")
WAVE = np.exp(np.sin(2 * np.pi * np.arange(N) / 52))
SERIES = {
    "seasonal": RANDOM.poisson(4 * WAVE),
    "inflated": RANDOM.poisson(15, N) * (RANDOM.random(N) < 0.5),
    "never zero": 1 + RANDOM.poisson(0.4, N),
    "large": RANDOM.poisson(2e5 * WAVE),
    "launched late": np.append(np.zeros(45), RANDOM.poisson(3, N - 45)),
    "stopped": np.append(RANDOM.poisson(5, 40), np.zeros(N - 40)),
    "long gap": np.concatenate(
        [RANDOM.poisson(np.arange(2, 14)), np.full(N - 17, np.nan), [9, 0, 14, 8, 11]]
    ),
    "wild start": np.append(4000, 1 + RANDOM.poisson(3, N - 1)),
    "jump": RANDOM.poisson(np.where(np.arange(N) < 35, 3, 900)),
    "wild count": np.where(np.arange(N) == 35, 9999, RANDOM.poisson(5, N)),
    "narrow": RANDOM.binomial(20, 0.85, N),
    "narrow and large": RANDOM.binomial(400, 0.9, N),
    "packs": 10 * (RANDOM.random(N) < 0.7),
    "falling": RANDOM.poisson(np.geomspace(300, 1, N)),
    "narrow and middling": RANDOM.binomial(100, 0.85, N),
}
# The most that could be sold of some of them.
STOCKS = {"seasonal": 6, "inflated": 16, "never zero": 2, "large": 4e5, "launched late": 3}
SHOPS = ["wrong signs", "a price that stays high", "closed"]
CASES = [*list(SERIES)[:8], "shop", "in an epidemic", "in an epidemic, other classes"]
CASES += ["jump", "wild count", "narrow", "narrow and large", "packs", "falling", *SHOPS]
CASES += [f"sold out: {name}" for name in STOCKS]
# What shows that a case reaches the part of the filter that it is there for.
REACHED = {
    "wild start": lambda steps, states, record: steps.marks[1] == Mark.JUMP,
    "jump": lambda steps, states, record: steps.marks[36] == Mark.JUMP,
    "wild count": lambda steps, states, record: steps.marks[35] == Mark.WILD,
    "narrow": lambda steps, states, record: record[N - 1, Record.NARROWING, ::3].any(),
    "falling": lambda steps, states, record: (
        states[State.SUM_OF_MEANS] > 1.2 * states[State.SUM_OF_COUNTS]
    ).any(),
    "wrong signs": lambda steps, states, record: steps.signs[0] == 1,
    "closed": lambda steps, states, record: steps.open[40] == 0 and 0 < steps.open[97] < 0.1,
} | {f"sold out: {name}": lambda steps, states, record: steps.censored.sum() > 5 for name in STOCKS}
QUADRATURE = N_CLASSES * 5e-4  # each class takes the fewest nodes that are right to about this much
FIELDS = {
    Record.MEAN: "mean",
    Record.INTENSITY: "m",
    Record.USUAL_INTENSITY: "usual_m",
    Record.ODD_INTENSITY: "odd_m",
    Record.TOTAL_DISPERSION: "c",
    Record.ON: "on",
    Record.INFLATION: "omega",
    Record.DEFLATION: "deflation",
    Record.UNCERTAINTY: "v",
    Record.NARROWING: "narrowing",
}


def pool_and_steps(panel):
    state = panel._fitted.state
    batch = state.past_steps(panel._fitted.tables[0].batch)
    pool = state.fits.pools[0]
    return pool, pool.classes.predictors.steps(batch.chunk(0, len(batch)))


def fit_shop(name):
    rows, day = shops(2, 100), np.tile(np.arange(100), 2)
    if name == "wrong signs":
        return Panel(AutoZM(signs={"price": 1}), **SHOP_COLUMNS).fit(rows)
    if name == "a price that stays high":
        high = 4.0 * ((day > 30) & (day < 80))
        sold = np.random.default_rng(2).poisson(5 * rows["truth"] * np.exp(-0.4 * high))
        return Panel(AutoZM(), **SHOP_COLUMNS).fit(rows.assign(price=rows["price"] + high, y=sold))
    is_open = (day % 7 != 6) & (day != 40)
    rows = rows.assign(y=(rows["y"] + 5) * is_open, visitors=rows["visitors"] * (day != 40))
    return Panel(AutoZM(), **SHOP_COLUMNS).fit(rows)


def fit(name):
    if name in SHOPS:
        return fit_shop(name)
    if name.startswith("sold out: "):
        demand, stock = (each[name.removeprefix("sold out: ")] for each in (SERIES, STOCKS))
        rows = frame_of([np.minimum(demand, stock)], WEEKS, sold_out=demand >= stock)
        return Panel(AutoZM(), censored="sold_out").fit(rows)
    if name.startswith("in an epidemic"):
        random = np.random.default_rng(1)
        counts = random.poisson(random.uniform(3, 9, (6, 1)) * WAVE**3).astype(float)
        counts[:, 30:32] = counts[0, 50:53] = counts[1:, -4:] = counts[1:, 40:42] = np.nan
        return Panel(AutoZM()).fit(frame_of(counts, WEEKS))
    if name == "shop":
        return Panel(AutoZM(), **SHOP_COLUMNS).fit(shops(2, 50))
    return Panel(AutoZM()).fit(frame_of([SERIES[name], SERIES["seasonal"]], WEEKS))


@pytest.mark.parametrize("seed, name", list(enumerate(CASES)))
def test_random_classes_filter_and_score_as_the_twin_does(seed, name):
    pool, steps = pool_and_steps(fit(name))
    points = np.random.default_rng(seed).random((N_CLASSES, len(RANGES)))
    classes, steps = replace(pool.classes, parameters=from_cube(points)), steps.take(slice(1))
    if steps.course is not None:
        far = np.random.default_rng(seed).uniform([-0.2, 0], [0.2, 0.05], (N, classes.reach, 2))
        steps = steps._replace(far_course=far.astype(np.float32))
    recorded, states = classes.unstarted(1), classes.unstarted(1)
    record = classes.record(recorded, steps, 0.97)
    assert name not in REACHED or REACHED[name](steps, recorded[0, 0], record)
    classes.filter(states, steps, 0.97, far=0.5)
    # A tail is 1 less the other, which magnifies the error of Stirling's formula.
    rtol = 1e-2 if name.startswith("sold out") else 1e-3
    for j in range(0, N_CLASSES, 3):
        twin = Twin(classes, j, steps, 0, 0.97, far=0.5)
        for row, field in FIELDS.items():
            expected = [getattr(prediction, field) for prediction in twin.predictions]
            assert_allclose(record[: len(expected), row, j], expected, rtol=rtol, atol=1e-6, err_msg=field)
        assert states[0, 0, State.SCORE, j] == pytest.approx(twin.score, rel=1e-3)


@pytest.mark.parametrize("name", ["narrow", "narrow and large", "packs"])
def test_fitted_classes_narrow_as_the_twin_does(name):
    """Random classes forecast too badly to see much of it."""
    pool, steps = pool_and_steps(fit(name))
    record = pool.classes.record(pool.classes.unstarted(1), steps.take(slice(1)), pool.keep)
    found = record[:N, Record.NARROWING]
    best = found[-1].argmax()
    expected = [each.narrowing for each in Twin(pool.classes, best, steps, 0, pool.keep).predictions]
    assert expected[-1] > 0.5
    assert_allclose(found[:, best], expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["seasonal", "inflated", "never zero", "stopped", "narrow", "narrow and middling", "packs"]
)
def test_the_next_count_has_the_distribution_of_the_twins_mixture(name):
    panel = Panel(AutoZM()).fit(frame_of([SERIES[name][-40:]], WEEKS[:40]))
    longer = Panel(AutoZM()).fit(frame_of([np.append(SERIES[name][-40:], np.nan)], WEEKS[:41]))
    pool, steps = pool_and_steps(panel)[0], pool_and_steps(longer)[1]
    twins = [Twin(pool.classes, j, steps, 0, pool.keep) for j in range(N_CLASSES)]
    weights, counts = pool.weights(np.array([twin.score for twin in twins])), np.arange(5000)
    expected = mixture_pmf(counts, [twin.predictions[-1] for twin in twins], weights)
    assert expected.sum() == pytest.approx(1, abs=1e-6)
    forecast = panel["s0"].forecast(1)
    assert_allclose(forecast.cdf(counts[:500, None])[:, 0], expected.cumsum()[:500], atol=QUADRATURE)
    assert forecast.mean()[0] == pytest.approx(counts @ expected, rel=2e-3)


def test_the_twins_negative_binomial_is_that_of_scipy():
    y, mean, dispersion = np.ix_([-2, 0, 1, 7, 300, 10**6], [1e-3, 2, 300, 1e6], [1e-6, 0.01, 1, 50])
    expected = stats.nbinom.pmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))
    assert_allclose(negative_binomial(y, mean, dispersion), expected, rtol=1e-6, atol=1e-300)
