"""The filter and its forecasts against a particle filter of the model that docs/automatic.md states."""

from types import SimpleNamespace

import numpy as np
import pytest
from auto_by_hand import PLAIN, batch_of, classes_of
from auto_twin import LOADS, negative_binomial, transition

from zmscd import Forecast
from zmscd._core.auto.rows import State
from zmscd._engines.auto.classes import N_CLASSES
from zmscd._engines.auto.course import Course
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.auto.forecast import AutoSource
from zmscd._engines.auto.pool import Pool
from zmscd._engines.auto.spec import AutoSpec
from zmscd._util.threads import ONE_THREAD

N_STEPS, HORIZON, N_PARTICLES, SHARED_VARIANCE = 40, 4, 40_000, 0.03
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
CLASSES = {
    "drift": {"drift": 0.01, "slope_variance": 2e-4},
    "swing": {"swing_variance": 0.3},
    "wave": {"wave_variance": 0.02, "swing_loss": 0.15},
    "shared": {"sharing": 0.8, "drift": 0.003},
    "spikes": {"drift": 0.005, "odd": 0.1, "odd_size": 3, "widening": 0.2},
}
# The largest error of a forecast's distribution function, as the mean over series: of the next step, and of
# the fourth and the total of four.
NEXT, LATER = 0.02, 0.03


def step(theta, states, shared, variance, random):
    matrix, noise = transition(theta)
    moved = states @ np.ascontiguousarray(matrix.T)
    moved += random.standard_normal(states.shape) @ np.diag(np.sqrt(noise))  # quicker than by short rows
    moved[:, 0] -= (moved[:, 0].var() - states[:, 0].var()) / 2
    moved[:, 0] += theta.sharing * random.normal(shared, np.sqrt(variance), len(states))
    return moved


def kinds(theta, states):
    """Yield the chance, the mean and the dispersion of a usual and of an odd step."""
    usual = np.exp(states @ LOADS) / (1 + theta.odd * theta.surge)
    yield 1 - theta.odd, usual, theta.dispersion
    yield theta.odd, usual * theta.odd_size, theta.dispersion + theta.widening


def draw(theta, states, random):
    usual, odd = (random.poisson(m * random.gamma(1 / c, c, len(m))) for _, m, c in kinds(theta, states))
    return np.where(random.random(len(states)) < theta.odd, odd, usual)


def particle_paths(theta, counts, shared, mean, variances, random):
    """Filter the counts from a normal start, and return paths of the coming ones."""
    states = mean + np.sqrt(variances) * random.standard_normal((N_PARTICLES, 4))
    states[:, 0] += theta.sharing * shared[0]
    for t, y in enumerate(counts):
        if t:
            states = step(theta, states, shared[t], 0, random)
        weights = np.cumsum(sum(chance * negative_binomial(y, m, c) for chance, m, c in kinds(theta, states)))
        kept = np.searchsorted(weights, weights[-1] * (np.arange(N_PARTICLES) + 0.5) / N_PARTICLES)
        states = states.take(kept, axis=0)
    paths = []
    for _ in range(HORIZON):
        states = step(theta, states, 0, SHARED_VARIANCE, random)
        paths.append(draw(theta, states, random))
    return np.transpose(paths)


def kernel_forecast(parameters, counts, shared, mean, variances):
    rows = [[0, SHARED_VARIANCE, surprise, 0] for surprise in shared]
    coming = [[0, SHARED_VARIANCE, np.nan, age] for age in range(HORIZON)]
    course = Course(0, np.float32(rows), np.float32(coming))
    classes = classes_of(parameters, course)
    fits = AutoFits.unstarted(
        AutoSpec(), [Pool(classes, np.full(N_CLASSES, 1 / N_CLASSES), 1)], np.zeros(1, int)
    )
    start = {State.LOG_LEVEL: mean[0], State.CEILING: 30, State.CHANCE_ON: 1, State.N_COUNTS: 10}
    start |= {State.N_ZEROS: 1, State.USUAL_ROOT: 1}
    start |= zip(
        (State.LEVEL_LEVEL, State.SLOPE_SLOPE, State.SWING_SWING, State.WAVE_WAVE), variances, strict=True
    )
    for row, value in start.items():
        fits.states[0, row] = value
    classes.filter(fits.states[:, None], classes.predictors.steps(batch_of(counts, 0)), 1)
    source = AutoSource.ahead(fits, batch_of([np.nan] * HORIZON, len(counts)), HORIZON)
    return Forecast(source, (1, HORIZON), ONE_THREAD)._select(0)


def errors(name, level, seed):
    """Simulate a series, and return the errors of the next step, the last one and the total."""
    parameters, random = PLAIN | CLASSES[name], np.random.default_rng(seed)
    rates = {"damping": 1 - parameters["slope_loss"], "persistence": 1 - parameters["swing_loss"]}
    theta = SimpleNamespace(**parameters, **rates, surge=parameters["odd_size"] - 1)
    mean, variances = (
        np.log([level, 1, 1, 1]),
        [0.1, theta.slope_variance, theta.swing_variance, theta.wave_variance],
    )
    shared = random.normal(0, np.sqrt(SHARED_VARIANCE), N_STEPS)
    state, counts = mean + np.sqrt(variances) * random.standard_normal((1, 4)), []
    for move in shared:
        state = step(theta, state, move, 0, random)
        counts.append(draw(theta, state, random)[0])
    paths = particle_paths(theta, counts, shared, mean, variances, random)
    forecast = kernel_forecast(parameters, counts, shared, mean, variances)
    bounds = np.quantile(paths, LEVELS, axis=0, method="inverted_cdf")
    by_step = np.abs(forecast.cdf(bounds) - (paths[:, None] <= bounds).mean(axis=0)).max(axis=0)
    sums = paths.sum(axis=1)
    bounds = np.quantile(sums, LEVELS, method="inverted_cdf")
    return (
        by_step[0],
        by_step[-1],
        np.abs(forecast.total().cdf(bounds) - (sums[:, None] <= bounds).mean(axis=0)).max(),
    )


@pytest.mark.parametrize("level", [3, 300])
@pytest.mark.parametrize("name", CLASSES)
def test_forecasts_are_those_of_the_stated_model(name, level):
    found = np.array([errors(name, level, seed) for seed in range(3)])
    assert (found.mean(axis=0) < [NEXT, LATER, LATER]).all()
