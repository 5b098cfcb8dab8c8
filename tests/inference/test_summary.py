from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from zmscd import Model, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson, diagnostics
from zmscd.families import Poisson
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
Y = Model(Poisson(0.2), GAR(rho=0.8, beta=1.0, p=4.0)).simulate(300, random_state=0)
AWKWARD = {
    "zeros": [0] * 30,
    "one count": [3],
    "short": [1, 0, 2],
    "constant": [4] * 30,
    "late": [0] * 40 + [3, 14],
    "binary": [0, 1, 1, 0, 1] * 8,
    "gaps": [np.nan, 2, np.nan, 0, np.nan, 5, np.nan, 1] * 5,
    "spike": [*Y[:30], 500, *Y[30:60]],
    "trend": np.arange(60),
}


def test_the_summary_shows_what_the_estimator_holds():
    fit = ZeroModifiedPoisson(fixed={"p": 4}).fit(Y)
    summary = fit.summary(90)
    pd.testing.assert_frame_equal(summary.parameters[["lower", "upper"]], fit.conf_int(90))
    assert summary.tests == (
        fit.test_zero_modification(),
        fit.test_dispersion(),
        fit.test_serial_dependence(),
    )
    lines = {line.split()[0]: line.split()[1:] for line in str(summary).splitlines() if line}
    assert lines["mu"][:2] == [f"{fit.mu_:.4g}", f"{fit.bse_['mu']:.4g}"]
    assert lines["p"] == ["4", "held"]
    assert lines["Log-likelihood:"][0] == f"{fit.loglik_:.2f}"
    assert fit.summary(tests=False).tests == ()


def test_names_stay_text():
    names = ["<b>rain & snow</b>", "two\nlines\x1b", "nu"]
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=names)
    summary = ZeroModifiedPoisson().fit(X, Y).summary(tests=False)
    cells = [cell.text for cell in ElementTree.fromstring(summary._repr_html_()).iter("td")]
    assert names[0] in cells and "two\\nlines\\x1b" in cells
    assert "\x1b" not in str(summary)
    assert summary.parameters.loc["nu", "lower"] < 0  # a coefficient, not the inverse gamma's ν


@pytest.mark.parametrize("kind", [ZeroModifiedPoisson, ZeroModifiedNegativeBinomial])
@pytest.mark.parametrize(
    ("y", "method"),
    [
        *(pytest.param(y, m, id=f"{name}-{m}") for name, y in AWKWARD.items() for m in ("ef", "ml")),
        pytest.param(Y[:80] * 10**9, "ef", id="huge"),
        pytest.param([*Y[:30], 10_000, *Y[30:60]], "ef", id="huge spike"),
    ],
)
def test_awkward_series_give_no_nan(kind, y, method):
    fit = kind(method=method).fit(y)
    summary = fit.summary()
    assert fit.status_ in str(summary) and "nan" not in str(summary)
    assert summary.parameters.notna().all(axis=None)
    assert all(0 <= test.pvalue <= 1 for test in summary.tests)
    seen = ~np.isnan(y)
    for residual in ("quantile", "predictive", "pearson"):
        np.testing.assert_array_equal(np.isfinite(diagnostics.residuals(fit, residual)), seen)
    assert np.isfinite(diagnostics.scores(fit)[seen]).all(axis=None)
    np.testing.assert_allclose(diagnostics.probabilities(fit).sum(), 1, atol=1e-5)
    assert diagnostics.pit(fit).mean() == pytest.approx(1)


def test_an_unfitted_estimator_says_so():
    with pytest.raises(NotFittedError):
        ZeroModifiedPoisson().summary()
    assert not hasattr(ZeroModifiedPoisson(), "bse_")
