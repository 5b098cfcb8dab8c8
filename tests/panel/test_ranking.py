import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import long_frame, one, sales, series

import zmscd
from zmscd import Model, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson, rank_models
from zmscd.families import Poisson
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


def test_each_row_is_that_estimators_fit():
    rows = one(sales(1), "sku-000")
    data = {"X": rows[["price"]], "exposure": rows["visitors"]}
    ranking = rank_models(
        rows["y"], intensities=["gar", "lognormal"], seasonality="fourier", n_harmonics=1, **data
    )
    assert ranking["rank"].tolist() == list(range(1, 9)) and ranking["aic"].is_monotonic_increasing
    assert_allclose(ranking["delta"], ranking["aic"] - ranking["aic"].min())
    for row in ranking.itertuples():
        family = ZeroModifiedPoisson if row.family == "poisson" else ZeroModifiedNegativeBinomial
        fixed = None if row.zero_modified else {"omega": 0}
        fit = family(row.intensity, "ml", fixed, season_length=12, n_harmonics=1).fit(y=rows["y"], **data)
        assert_allclose([row.loglik, row.aic, row.bic], [fit.loglik_, fit.aic_, fit.bic_])
        assert row.n_params == 6 + row.zero_modified + (row.family != "poisson") and row.status == fit.status_


def test_each_series_of_a_panel_gets_the_model_that_made_it():
    plain, inflated = (Model(Poisson(w), GAR(0.8, 0.6, 4.0)).simulate(400, random_state=0) for w in (0, 0.3))
    frame = long_frame({"inflated": inflated, "none": [np.nan], "plain": plain}).rename(columns={"y": "sold"})
    with pytest.warns(zmscd.FitWarning, match="'none'"):
        ranking = rank_models(frame, "bic", intensities="gar", target_col="sold")
    best = ranking[ranking["rank"] == 1].set_index("unique_id")
    assert best.loc[["inflated", "plain"], "zero_modified"].tolist() == [True, False]
    assert (best["family"] == "poisson").all() and best.loc["none", "status"] == "no observations"
    alone = rank_models(plain, "bic", intensities="gar")
    pd.testing.assert_frame_equal(ranking[-4:].drop(columns="unique_id").reset_index(drop=True), alone)


def test_bad_requests_are_named():
    for options, message in [
        ({"criterion": "r2"}, "criterion"),
        ({"families": ["binomial"]}, "binomial"),
        ({"intensities": []}, "at least one"),
        ({"pooled": True}, "no option 'pooled'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            rank_models(series(), **options)
    with pytest.raises(ValueError, match="no observed count"):
        rank_models([np.nan, np.nan])
