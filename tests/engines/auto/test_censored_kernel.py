"""The kernel's chance, score and information of a count that is only a lower bound, against scipy.stats."""

import numpy as np
import pytest
from auto_by_hand import PLAIN, classes_of
from auto_twin import MOST_LEARNT, WORST_SCORE, slopes_of_log_tail, tail

from zmscd._core.auto.rows import Record, State
from zmscd._data.batch import Batch

# The errors allowed in the tail, in its log and the shift, and in the information. Above 12 the kernel has
# f(y) to 1e-3, which a small tail that is 1 less the other magnifies. Large counts strain single precision.
BOUNDS = dict.fromkeys([1, 2, 5, 12], (1e-3, 2e-3, 3e-3)) | dict.fromkeys(
    [13, 40, 300, 3_000], (1e-3, 0.015, 0.045)
)
BOUNDS |= {50_000: (5e-3, 0.015, 0.045), 1_000_000: (0.025, 0.05, 0.2)}
DISPERSIONS = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.1, 1, 5, 30])


def compare(y):
    """Return the kernel's log tail, shift and information, by mean and dispersion, and those of the twin.

    The twin's end with the variance of the log of an exact count, which is the unit of the other two.
    """
    deviations = np.linspace(-8, 8, 65)[:, None] * np.sqrt(DISPERSIONS + 1 / y)
    log_means = np.log(y) + np.vstack([deviations.clip(-9, 9), np.tile(np.linspace(-9, 9, 37)[:, None], 8)])
    classes = classes_of(PLAIN | {"dispersion": DISPERSIONS, "odd": 1e-30})
    states = classes.unstarted(len(log_means))
    states[:, 0, State.LOG_LEVEL], states[:, 0, State.CEILING] = log_means, 60
    # With covariances of 1 the slope moves by the shift, and that with the wave by the information.
    ones = State.CHANCE_ON, State.N_COUNTS, State.USUAL_ROOT, State.LEVEL_SLOPE, State.LEVEL_WAVE
    states[:, 0, ones] = 1
    n = len(states)
    steps = classes.predictors.steps(Batch(np.full(n, float(y)), np.arange(n + 1), censored=np.ones(n, bool)))
    record, trace = classes.trace(states, steps, 1)
    m, c, v = (
        record[:, [Record.INTENSITY, Record.TOTAL_DISPERSION, Record.UNCERTAINTY]]
        .astype(float)
        .swapaxes(0, 1)
    )
    score, information = slopes_of_log_tail(y, m, c)
    information = np.minimum(information, MOST_LEARNT / v)
    shift = np.log1p(v * score) / v + v * information / 2
    return (
        np.array(
            [states[:, 0, State.SCORE], trace[:, 1, State.SLOPE], -trace[:, 1, State.SLOPE_WAVE]], float
        ),
        np.array([np.log(np.maximum(tail(y, m, c), 1e-300)), shift, information, c + 1 / m]),
    )


@pytest.mark.parametrize("y", BOUNDS)
def test_the_tail_and_its_slopes_are_those_of_scipy(y):
    found, (log_tail, shift, information, variance) = compare(y)
    absolute, relative, of_information = BOUNDS[y]
    assert np.isfinite(found).all()
    assert np.abs(np.exp(found[0]) - np.exp(log_tail)).max() < absolute
    scored = log_tail > WORST_SCORE + 10
    assert (found[0][~scored] < WORST_SCORE + 11).all()
    assert np.abs(found[0] - log_tail)[scored].max() < relative
    assert (np.abs(found[1] - shift) / (shift + variance**-0.5))[scored].max() < relative
    assert (np.abs(found[2] - information) / (information + 1 / variance))[scored].max() < of_information
