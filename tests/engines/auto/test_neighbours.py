"""Series share vectors in the kernels. What one gets must not depend on the others, to the last bit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from auto_panels import frame_of
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from zmscd import AutoZM, Panel
from zmscd._core import tuned
from zmscd._core.auto.rows import Mark, Memory, Record, State
from zmscd._engines.auto.classes import N_CLASSES, posterior
from zmscd._engines.auto.forecast import Outlook
from zmscd._engines.auto.ranges import RANGES, from_cube

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
N_SERIES, DAYS = 21, pd.date_range("2023-03-06", periods=260)


def unlike_series(seed, with_columns):
    """They begin and end at different times, and between them need every stage of a step."""
    random, shape = np.random.default_rng(seed), (N_SERIES, len(DAYS))
    means = random.permutation(np.geomspace(0.2, 300, N_SERIES))[:, None] * np.ones(shape)
    means[::3, DAYS.day_of_week == 6] = 0
    means[1::2, DAYS.day == 12] *= 8
    means[2::5, 150:] *= 900
    for series in range(0, N_SERIES, 2):
        means[series, : random.integers(120)] = 0
    counts = random.poisson(means).astype(float)
    counts[random.random(shape) < random.choice([0, 0.1], (N_SERIES, 1))] = np.nan
    counts[3, 60:200], counts[7], counts[9, 100], counts[11] = np.nan, 0, 1e7, counts[11] + 1
    columns = {"price": random.normal(size=shape), "deal": 1.0 * (random.random(shape) < 0.2)}
    columns["price"][5, 130] = 1e4
    columns |= {"hours": random.choice([0.5, 1], shape), "sold_out": random.random(shape) < 0.1}
    rows = frame_of(counts, DAYS, **(columns if with_columns else {}))
    first, end = random.choice([0, 0, 9, 50], N_SERIES), random.choice([260, 260, 250, 215], N_SERIES)
    first[13], end[15] = 240, first[15] + 1
    steps = np.arange(len(DAYS))
    rows = rows[((steps >= first[:, None]) & (steps < end[:, None])).ravel()]
    options = {"covariates": ["price", "deal"], "exposure": "hours", "censored": "sold_out"}
    panel = Panel(AutoZM(), **(options if with_columns else {})).fit(rows)
    state = panel._fitted.state
    batch = state.past_steps(panel._fitted.tables[0].batch)
    points = random.random((N_CLASSES, len(RANGES)))
    return replace(state.fits.pools[0].classes, parameters=from_cube(points)), batch.chunk(0, len(batch))


def results(classes, batch, series):
    """Return, for each of these series, all that the kernels say of it."""
    chunk, predictors = batch.take(series), classes.predictors
    memory, again = predictors.blank_memory(len(series)), predictors.blank_memory(len(series))
    filtered, recorded, searched = (classes.unstarted(len(series)) for _ in range(3))
    steps = predictors.steps(chunk, memory, hindsight=True)
    classes.filter(filtered, steps, 0.97)
    record, trace = classes.trace(recorded, predictors.steps(chunk, again, hindsight=True), 0.97)
    far = np.random.default_rng(0).uniform(0, 0.05, (len(DAYS), classes.reach, 2)).astype(np.float32)
    classes.filter(searched, predictors.steps(chunk, far=far)._replace(staggers=series), 0.97, far=0.5)
    outlook = Outlook(record, 1, posterior(record[:, Record.SCORE_SO_FAR], np.ones(N_CLASSES)), np.empty(0))
    by_step = {
        "counts": steps.counts,
        "marks": steps.marks,
        "open": steps.open,
        "record": record,
        "trace": trace,
    }
    by_step["means"] = tuned("mixture").means(outlook)
    by_series = {"memory": memory, "filtered": filtered, "recorded": recorded, "searched": searched}
    by_series |= {name: np.split(values, chunk.offsets[1:-1]) for name, values in by_step.items()}
    return {i: {name: values[place] for name, values in by_series.items()} for place, i in enumerate(series)}


@pytest.mark.parametrize("seed, with_columns", [(0, False), (1, True)])
def test_a_series_gets_the_same_alone_and_beside_any_others(seed, with_columns):
    classes, batch = unlike_series(seed, with_columns)
    alone = {i: results(classes, batch, np.array([i]))[i] for i in range(N_SERIES)}
    for size in (N_SERIES, 14, 8, 5, 2):
        for i, found in results(
            classes, batch, np.random.default_rng(size).permutation(N_SERIES)[:size]
        ).items():
            for name, values in found.items():
                assert_array_equal(values, alone[i][name], err_msg=f"{name} of series {i}")

    def joined(name):
        return np.concatenate([each[name] for each in alone.values()])

    assert {Mark.WILD, Mark.JUMP} <= set(joined("marks")) and (joined("open") < 0.5).any()
    assert joined("record")[:, Record.PEAK].any() and (joined("record")[:, Record.DEFLATION] < 0.9).any()
    assert (joined("filtered")[:, State.N_LEADING_ZEROS] > 40).any()
    assert with_columns == any(each["memory"][Memory.N_STRAYS] for each in alone.values())
    # Only a record makes the filter take the steps before a launch one by one.
    assert_array_equal(joined("filtered"), joined("recorded"))


@pytest.mark.parametrize("shape", [(0, 8), (3,), (5, 4), (7, 8)])
def test_the_chances_of_the_classes_are_scipys_softmax(shape):
    random = np.random.default_rng(0)
    scores, shares = random.normal(-5000, 30, shape), random.dirichlet(np.ones(shape[-1]))
    assert_allclose(posterior(scores, shares), softmax(scores + np.log(shares), axis=-1), rtol=1e-11)
