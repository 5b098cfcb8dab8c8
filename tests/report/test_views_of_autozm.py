import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from zmscd import AutoZM, Model, Panel, ZeroModifiedPoisson, diagnostics, plots
from zmscd.families import Poisson
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
DAYS = pd.date_range("2024-01-01", periods=280)
WEEK = np.where(DAYS.day_of_week == 5, 3.0, 1.0)
COUNTS = Model(Poisson(0.15), GAR(0.8, 2.0, 10.0)).simulate(280, n_series=3, exposure=WEEK, random_state=0)
FRAME = pd.DataFrame({"unique_id": np.repeat([*"abc"], 280), "ds": np.tile(DAYS, 3), "y": COUNTS.ravel()})


@pytest.fixture(scope="module")
def panel():
    return Panel(AutoZM()).fit(FRAME)


def test_the_plot_shows_the_components(panel):
    table = panel["a"].components().iloc[-60:]
    level, factors, zeros = plots.components(panel["a"], history=60, ax=Figure().subplots(3, 1))
    drawn = {line.get_label().strip(): line.get_ydata() for line in [*level.lines, *factors.lines]}
    for name in ("level", "season"):
        np.testing.assert_array_equal(drawn[name], table[name])
    np.testing.assert_array_equal(zeros.lines[0].get_ydata(), table["excess_zero"])
    assert "mean" not in drawn and "covariates" not in drawn


def test_the_checks_of_one_step_forecasts_work(panel):
    fit, axes = panel["b"], Figure().subplots(3, 3).ravel()
    residuals = diagnostics.residuals(fit)
    assert residuals.index.equals(DAYS) and abs(residuals.mean()) < 0.2 and abs(residuals.std() - 1) < 0.2
    assert np.abs(np.subtract(*diagnostics.probabilities(fit).to_numpy().T)).max() < 0.06
    plain = ZeroModifiedPoisson().fit(COUNTS[1])
    assert (diagnostics.scores(fit).mean() < diagnostics.scores(plain).mean()).all()
    np.testing.assert_allclose(plots.fitted(fit, ax=axes[0]).lines[1].get_ydata(), fit.fitted())
    np.testing.assert_allclose(plots.forecast(fit, 7, ax=axes[1]).lines[1].get_ydata(), fit.predict(7))
    for plot, ax in zip((plots.pit, plots.rootogram, plots.probabilities), axes[2:5], strict=True):
        assert plot(fit, ax=ax).patches
    assert plots.residuals(fit, ax=axes[5:])[0].lines


def test_what_needs_a_stationary_intensity_names_another_way(panel):
    for view in (plots.model_acf, plots.filtered_intensity, plots.intensity_histogram):
        with pytest.raises(TypeError, match="AutoZM has a changing level: use plots"):
            view(panel["a"])
    with pytest.raises(TypeError, match="use kind='quantile'"):
        diagnostics.residuals(panel["a"], "pearson")
    with pytest.raises(ValueError, match="Only AutoZM"):
        plots.components(ZeroModifiedPoisson().fit(COUNTS[0]))
