import numpy as np
import pandas as pd
import pytest

from zmscd import AutoZM, Model, Panel, ZeroModifiedPoisson
from zmscd._panel.fitted import FittedPanel
from zmscd.families import Poisson
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
RAIN = np.random.default_rng(0).normal(size=(4, 150))
Y = Model(Poisson(0.2), GAR(0.6, 1.0, 4.0)).simulate(
    150, n_series=4, exposure=np.exp(0.4 * RAIN), random_state=0
)
Y = Y * np.array([1, 1, 0, np.nan])[:, None]
FRAME = pd.DataFrame(
    {
        "unique_id": np.repeat(list("abcd"), 150),
        "ds": np.tile(range(150), 4),
        "y": Y.ravel(),
        "rain": RAIN.ravel(),
    }
)


def test_a_panel_has_the_regression_tools_of_each_series():
    panel = Panel(ZeroModifiedPoisson(), covariates=["rain"]).fit(FRAME)
    alone = ZeroModifiedPoisson().fit(pd.DataFrame({"rain": RAIN[1]}), Y[1])
    np.testing.assert_allclose(panel.pvalues_.loc["b"], alone.pvalues_, rtol=1e-5)
    np.testing.assert_allclose(
        panel.cov_params_.loc["b"].loc[alone.params_.index], alone.cov_params_, rtol=1e-5
    )
    tests = panel.wald_test("rain")
    assert tests["conclusion"].to_dict() == dict(
        zip("abcd", ["nonzero"] * 2 + ["not testable"] * 2, strict=True)
    )
    assert tests.loc["b", "statistic"] == pytest.approx(alone.wald_test("rain").statistic, rel=1e-5)
    assert panel.pvalues_.loc["d"].isna().all()
    with pytest.raises(ValueError, match="no parameter 'sun'"):
        panel.wald_test("sun")


def test_the_results_carry_each_id_column():
    panel = Panel(ZeroModifiedPoisson(), covariates=["rain"], id_col=["store", "unique_id"])
    panel.fit(FRAME.assign(store=7))
    assert panel.cov_params_.index.names == ["store", "unique_id", "parameter"]
    assert panel.wald_test("rain").index.equals(panel.params_.index)


@pytest.mark.parametrize("panel", [Panel(ZeroModifiedPoisson(), pooled=True), Panel(AutoZM())])
def test_series_that_were_fitted_together_are_refused(panel):
    with pytest.raises(ValueError, match="each fitted alone"):
        panel.fit(Y[:2, :30]).wald_test("omega")
    assert not hasattr(panel, "pvalues_")


def test_a_notebook_does_not_work_them_out(monkeypatch):
    panel = Panel(ZeroModifiedPoisson()).fit(Y)
    monkeypatch.delattr(FittedPanel, "member")
    assert "Panel" in panel._repr_html_() and "pvalues_" in dir(panel)
