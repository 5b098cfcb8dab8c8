"""The sums of groups, the swaps of paths and the starts, against plain calculations."""

import numpy as np
import pandas as pd
import pytest
from auto_panels import CHAIN_GROUPS, chain
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from zmscd import AutoZM, Panel
from zmscd._core import groups as kernel
from zmscd._core.auto.rows import Memory, Record, State
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.auto.forecast import look_ahead
from zmscd._engines.auto.neighbours import _from_others
from zmscd._groups.sums import add_up

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("seed", range(3))
def test_sums_and_volumes_are_those_of_pandas(seed):
    random, frame = np.random.default_rng(seed), chain(seed=seed)
    step, (first, last) = frame.groupby("unique_id").cumcount(), random.integers(0, 8, (2, 12)).repeat(30, 1)
    frame = frame.assign(y=frame["y"].mask(random.random(len(frame)) < 0.2))[
        (step >= first) & (step < 30 - last)
    ]
    panel = Panel(AutoZM(), groups=CHAIN_GROUPS, exposure="visitors", end="own").fit(frame)
    _, sums = add_up(panel._fitted.state, panel._plan().read(frame))
    counted = frame.dropna(subset="y")
    totals = counted.groupby("unique_id")[["y", "visitors"]].transform("sum")
    counted = counted.assign(volume=counted["visitors"] * (totals["y"] + 0.5) / totals["visitors"], whole=0)
    weeks = pd.date_range(frame["ds"].min(), frame["ds"].max(), freq="7D")
    for j, name in enumerate(["y", "volume"]):
        tables = [counted.pivot_table(name, by, "ds", "sum") for by in ["whole", *CHAIN_GROUPS]]
        expected = np.vstack([table.reindex(columns=weeks).fillna(0) for table in tables])
        assert_allclose(sums.values[..., j], expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_two_paths_swap_a_series_just_where_that_brings_their_sums_nearer(seed):
    random, horizon = np.random.default_rng(seed), 1 + seed
    paths = random.poisson(3, (4, 9, horizon)).astype(float)
    groups = np.column_stack([np.zeros(9, dtype=np.int64), random.choice([-1, 1, 2, 3], 9)])
    members = (groups[:, :, None] == np.arange(4)).any(axis=1)
    wanted = random.normal(3 * members.sum(axis=0)[:, None], 4, (4, 4, horizon + 1))
    wanted[..., -1] *= horizon

    def lacks(paths):
        sums = np.einsum("pit,ig->pgt", paths, members)
        return wanted - np.concatenate([sums, sums.sum(axis=2, keepdims=True)], axis=2)

    def loss(paths):
        return (lacks(paths) ** 2 @ np.append(np.ones(horizon), 1 / horizon)).sum()

    pairs, order, expected = np.array([[0, 3, 4], [2, 1, 0]]), random.permutation(9), paths.copy()
    for one, other, start in pairs:
        for series in np.roll(order, -start):
            tried = expected.copy()
            tried[[one, other], series] = tried[[other, one], series]
            expected = tried if loss(tried) < loss(expected) else expected
    assert loss(expected) < loss(paths)
    assert_allclose(kernel.add_rows(paths, groups, 4), np.einsum("pit,ig->pgt", paths, members))
    kernel.trade_paths(paths, groups, left := np.ascontiguousarray(lacks(paths)), pairs, order)
    assert_array_equal(paths, expected)
    assert_allclose(left, lacks(expected), atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_starts_are_near_those_of_an_exact_mixed_model_that_knows_the_variances(seed):
    random, n = np.random.default_rng(seed), 400
    items, stores = random.integers(0, 80, n), random.integers(0, 12, n)
    groups, variances = [items, stores, items // 8], [0.5, 0.2, 0.4]
    covariance = 0.1 * np.eye(n) + sum(v * (g[:, None] == g) for g, v in zip(groups, variances, strict=True))
    values = 2 + np.linalg.cholesky(covariance) @ random.normal(size=n)
    precision = np.linalg.inv(covariance + 100)  # the mean is not known
    exact, exact_variances = values - precision @ values / precision.diagonal(), 1 / precision.diagonal()
    predicted, said = _from_others(values, np.ones(n), groups, np.arange(n))
    assert np.mean((predicted - exact) ** 2) < 0.1 * exact_variances.mean()
    assert np.mean((predicted - values) ** 2) > 0.8 * np.mean((exact - values) ** 2)  # none has seen itself
    assert 0.75 < np.mean((predicted - values) ** 2 / said) < 1.35


@pytest.fixture(scope="module")
def without_seasons():
    return Panel(AutoZM(season_length=None)).fit(chain(n_stores=1, n_items=4))._fitted.state


def after(state, counts, mean, variance):
    """Return the record of the step after these counts, for a series whose groups say this."""
    fits = AutoFits.unstarted(state.fits.spec, state.fits.pools, np.zeros(1, dtype=np.int64))
    fits.memory[0, [Memory.PRIOR_MEAN, Memory.PRIOR_VARIANCE]] = mean, variance
    one = state.take(np.array([0]))
    steps = one.next_steps(one.future_rows(len(counts) + 1, None, None))
    steps = type(steps)(np.append(counts, np.nan), steps.offsets, calendar=steps.calendar)
    return look_ahead(fits, steps, 1).record[-1], state.fits.pools[0].classes.named


@pytest.mark.parametrize(("mean", "n_zeros"), [(7, 0), (0.2, 1), (0.2, 6), (3, 4), (3, 300)])
def test_zeros_before_a_first_sale_weigh_as_bayes_rule_says(without_seasons, mean, n_zeros):
    levels = stats.gamma.ppf((np.arange(20_000) + 0.5) / 20_000, 1 / 0.3, scale=mean * 0.3)
    likelihoods = 0.8 * np.exp(-n_zeros * levels)
    launches = 0.1 / n_zeros if n_zeros else 1
    all_along = (1 - launches) / (likelihoods.mean() + 0.2)
    expected = launches * mean + all_along * np.mean(likelihoods * levels)
    record, _ = after(without_seasons, np.zeros(n_zeros), mean, 0.3)
    capped = record[Record.INTENSITY] > 3.99 if n_zeros else np.zeros(8, dtype=bool)
    assert not capped.all()
    assert_allclose(record[Record.MEAN][~capped], expected, rtol=0.01)
    assert_allclose(record[Record.ON], launches + all_along * likelihoods.mean(), rtol=0.01)


def test_a_first_count_moves_a_start_a_little_unless_it_refutes_it(without_seasons):
    calmest = without_seasons.fits.states[:, State.SCORE].sum(axis=0).argmax()
    plain, informed = (
        [after(without_seasons, [y], *prior)[0][Record.MEAN, calmest] for y in (3, 2000)]
        for prior in ((0, 0), (6, 0.02))
    )
    assert plain[0] < 3.5 and 4.5 < informed[0] < 6.2
    assert informed[1] == plain[1]
