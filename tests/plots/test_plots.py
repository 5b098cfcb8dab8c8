import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import zmscd
from zmscd import Model, ZeroModifiedPoisson, diagnostics, plots
from zmscd.families import Poisson
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
MODEL = Model(Poisson(0.2), GAR(rho=0.8, beta=1.0, p=4.0))
Y = MODEL.simulate(120, random_state=0)
OF_A_FIT = [
    "model_acf",
    "filtered_intensity",
    "intensity_histogram",
    "probabilities",
    "rootogram",
    "pit",
    "fitted",
]


@pytest.fixture(scope="module")
def fit():
    return ZeroModifiedPoisson().fit(Y)


@pytest.fixture
def ax():
    return Figure().subplots()


def heights(bars):
    return [bar.get_height() for bar in bars]


@pytest.mark.parametrize(
    "y",
    [
        pd.Series(np.where(Y == 3, np.nan, Y), pd.date_range("2020-03-01", periods=120, tz="Europe/Paris")),
        pd.Series(Y * 10**7, pd.period_range("2001-01", periods=120, freq="M")),
        [0] * 20,
        [2],
    ],
    ids=["dates and gaps", "periods and huge counts", "zeros", "one count"],
)
def test_every_plot_is_labelled_and_renders(y):
    figure, fit = Figure(), ZeroModifiedPoisson().fit(y)
    axes = figure.subplots(4, 4).ravel()
    assert list(plots.overview(y, ax=axes[:4])) == list(axes[:4])
    assert list(plots.residuals(fit, ax=axes[4:8])) == list(axes[4:8])
    assert plots.forecast(fit, 5, ax=axes[8]) is axes[8]
    for name, each in zip(OF_A_FIT, axes[9:], strict=True):
        assert getattr(plots, name)(fit, ax=each) is each
    figure.draw_without_rendering()
    assert all(each.get_xlabel() and each.get_ylabel() and each.get_title("left") for each in axes)


def test_a_figure_is_made_when_none_is_given():
    pyplot.switch_backend("agg")
    np.testing.assert_array_equal(plots.series(Y).lines[0].get_ydata(), Y)
    assert plots.overview(Y).shape == (2, 2)
    pyplot.close("all")


def test_bars_show_the_diagnostics(fit):
    axes, table = Figure().subplots(1, 4), diagnostics.probabilities(fit)
    observed, fitted = plots.probabilities(fit, ax=axes[0]).containers
    np.testing.assert_allclose(np.transpose([heights(observed), heights(fitted)]), table, atol=1e-12)
    hanging = plots.rootogram(fit, ax=axes[1]).containers[0]
    np.testing.assert_allclose(
        [bar.get_y() + bar.get_height() for bar in hanging], np.sqrt(120 * table["fitted"])
    )
    np.testing.assert_allclose(heights(plots.pit(fit, ax=axes[2]).containers[0]), diagnostics.pit(fit))
    np.testing.assert_allclose(
        heights(plots.pacf(Y, 5, ax=axes[3]).containers[0]), diagnostics.pacf(Y, 5)[1:]
    )


def test_model_acf_follows_the_formula_of_the_paper(ax):
    intensity, *counts = plots.model_acf(MODEL, 5, omega=[0, 0.5], ax=ax).lines
    np.testing.assert_allclose(intensity.get_ydata(), 0.8 ** np.arange(1, 6))
    for omega, line in zip([0, 0.5], counts, strict=True):
        np.testing.assert_allclose(
            line.get_ydata(), intensity.get_ydata() * (1 - omega) * 4 / (8 + omega * 16)
        )


def test_the_fitted_density_includes_the_exposure(ax):
    fit = ZeroModifiedPoisson().fit(Y, exposure=np.full(120, 1000.0))
    x, density = plots.intensity_histogram(fit, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(density, GAR(0, fit.beta_ / 1000, fit.p_).pdf(x))


def test_the_fan_continues_the_dates(ax):
    fit = ZeroModifiedPoisson().fit(pd.Series(Y, pd.date_range("2020-01-01", periods=120, freq="MS")))
    past, mean = plots.forecast(fit, 6, level=90, history=10, ax=ax).lines
    np.testing.assert_array_equal(past.get_ydata(), Y[-10:])
    np.testing.assert_array_equal(mean.get_xdata(), fit.predict(6).index)
    np.testing.assert_allclose(mean.get_ydata(), fit.predict(6))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == fit.forecast(6).interval(0.9)[1].max()


def test_a_loaded_model_has_a_fan_alone(fit, ax, tmp_path):
    zmscd.save(fit, tmp_path / "model")
    (mean,) = plots.forecast(zmscd.load(tmp_path / "model"), 1, ax=ax).lines
    assert mean.get_xdata().tolist() == [120]


def test_wrong_axes_and_a_missing_matplotlib_are_named(fit, ax, monkeypatch):
    with pytest.raises(ValueError, match="four axes"):
        plots.residuals(fit, ax=ax)
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        plots.series(Y, ax=[ax, ax])
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"zmscd\[plot\]"):
        plots.series(Y)


def test_large_peaks_get_a_log_like_scale(data_dir, fit):
    flu = pd.read_csv(data_dir / "influenza.csv")["count"]
    peaked, axes = ZeroModifiedPoisson().fit(flu), Figure().subplots(1, 7)
    assert plots.series(flu, ax=axes[0]).get_yscale() == "symlog"
    assert plots.filtered_intensity(peaked, ax=axes[1]).get_yscale() == "symlog"
    assert plots.forecast(peaked, 12, ax=axes[2]).get_yscale() == "symlog"
    assert plots.intensity_histogram(peaked, ax=axes[3]).get_xscale() == "log"
    assert axes[1].get_ylim()[0] < 0 and axes[1].get_ylim()[1] > flu.max()
    assert plots.series(flu, scale="linear", ax=axes[4]).get_yscale() == "linear"
    assert plots.series(Y, ax=axes[5]).get_yscale() == "linear"
    assert plots.forecast(fit, 3, scale="log", ax=axes[6]).get_yscale() == "symlog"
    with pytest.raises(ValueError, match="scale must be"):
        plots.series(Y, scale="sqrt", ax=axes[5])
