import pickle
import pickletools
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from panels import TRUTH, one, sales, series, split
from saved_files import rewrite
from sklearn.exceptions import NotFittedError

import zmscd
from zmscd import Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd._fitted.formats import FORMAT
from zmscd._saving import archive

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.zmscd"


@pytest.fixture(params=["file", "pickle"])
def copy(request, path):
    def through_a_file(model):
        zmscd.save(model, path)
        return zmscd.load(path)

    return through_a_file if request.param == "file" else lambda model: pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_an_estimator_goes_on_where_it_stopped(copy, method):
    rows = one(sales(1), "sku-000")
    train, new, future = rows[:50], rows[50:55], rows[55:]
    fit = ZeroModifiedNegativeBinomial("lognormal", method, {"a": np.float32(0.5)}, c=0, season_length=12)
    fit.fit(train[["price"]], train["y"], exposure=train["visitors"])
    loaded = copy(fit)
    assert type(loaded) is type(fit) and loaded.get_params() == fit.get_params()
    assert (loaded.loglik_, loaded.bic_, loaded.status_) == (fit.loglik_, fit.bic_, fit.status_)
    assert_series_equal(loaded.params_, fit.params_)
    assert_series_equal(loaded.bse_, fit.bse_)
    for each in (fit, loaded):
        each.update(new[["price"]], new["y"], exposure=new["visitors"])
    assert_series_equal(
        *(each.predict(future[["price"]], exposure=2) for each in (fit, loaded)), check_exact=True
    )


@pytest.mark.parametrize(
    ("method", "options"), [("ef", {}), ("ml", {}), ("ml", {"pooled": True}), ("ml", {"pool_by": "shop"})]
)
def test_a_panel_goes_on_where_it_stopped(copy, method, options):
    past, future = split(sales(8, 36), 2)
    train, new = split(past, 3)
    train.loc[0, "y"] = -1
    estimator = ZeroModifiedPoisson("lognormal", method, trend=True)
    panel = Panel(estimator, covariates=["price"], errors="status", freq=pd.offsets.MonthBegin(), **options)
    loaded = copy(panel.fit(train.query("unique_id != 'sku-004'")))
    assert_frame_equal(loaded.params_, panel.params_, check_exact=True)
    new = pd.concat([new, train.query("unique_id == 'sku-004'")])
    assert_frame_equal(
        *(each.update(new).predict(2, 80, X=future) for each in (panel, loaded)), check_exact=True
    )
    assert_frame_equal(copy(loaded).fit(past).params_, panel.fit(past).params_)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.astype({"unique_id": "category"}),
        lambda frame: frame.assign(unique_id=frame["unique_id"].str[4:].astype("int16")),
        lambda frame: frame.assign(ds=frame["ds"].dt.tz_localize("Asia/Kolkata")),
        lambda frame: frame.assign(ds=frame["ds"].dt.to_period("M")),
        pl.from_pandas,
    ],
)
def test_ids_times_and_the_library_keep_their_type(copy, convert):
    panel = Panel(ZeroModifiedPoisson()).fit(convert(sales(3)))
    assert copy(panel).predict(2).equals(panel.predict(2))


def test_a_file_holds_no_history_and_a_pickled_estimator_does(path):
    fit = ZeroModifiedPoisson().fit(series(5000)).update([1, 2])
    assert_array_equal(pickle.loads(pickle.dumps(fit)).filtered_intensity_, fit.filtered_intensity_)
    zmscd.save(fit, path)
    with pytest.raises(NotFittedError, match="saved model does not hold"):
        _ = zmscd.load(path).filtered_intensity_
    assert path.stat().st_size < 8000
    assert len(pickle.dumps(Panel(ZeroModifiedPoisson()).fit(TRUTH.simulate(5000, n_series=4)))) < 8000


def test_pickles_name_only_the_public_classes_and_check_their_format():
    panel = Panel(ZeroModifiedPoisson()).fit(sales(2))
    for model in (panel, panel["sku-000"]):
        words = {word for _, word, _ in pickletools.genops(pickle.dumps(model)) if isinstance(word, str)}
        assert {word for word in words if word.startswith("zmscd")} == {"zmscd"}
        with pytest.raises(ValueError, match="newer zmscd"):
            model.__setstate__({**model.__getstate__(), "format": FORMAT + 1})


def test_ids_that_only_a_pickle_can_hold(path):
    frame = sales(2)
    panel = Panel(ZeroModifiedPoisson()).fit(
        frame.assign(unique_id=[uuid.UUID(int=int(i[4:])) for i in frame["unique_id"]])
    )
    assert_frame_equal(pickle.loads(pickle.dumps(panel)).predict(1), panel.predict(1))
    with pytest.raises(ValueError, match="cannot be saved"):
        zmscd.save(panel, path)


def test_an_interrupted_save_leaves_the_old_file(path, monkeypatch):
    zmscd.save(ZeroModifiedPoisson().fit(series()), path)
    before = path.read_bytes()

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(archive.npy, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        zmscd.save(ZeroModifiedPoisson().fit(series(seed=1)), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_only_fitted_models_are_saved(path):
    for model in (ZeroModifiedPoisson(), Panel(ZeroModifiedPoisson())):
        with pytest.raises(NotFittedError):
            zmscd.save(model, path)
    with pytest.raises(TypeError, match="estimator or Panel"):
        zmscd.save(path, path)
    with pytest.raises(FileNotFoundError):
        zmscd.load(path)


def test_a_newer_format_says_to_upgrade(path):
    zmscd.save(ZeroModifiedPoisson().fit(series()), path)
    rewrite(path, lambda document, arrays: document.update(format=FORMAT + 1))
    with pytest.raises(ValueError, match=rf"format {FORMAT + 1}.*Upgrade"):
        zmscd.load(path)


def test_a_cut_or_altered_file_is_refused_or_still_right(path):
    panel = Panel(ZeroModifiedPoisson()).fit(sales(3))
    zmscd.save(panel, path)
    whole, expected = path.read_bytes(), panel.predict(1)
    for content in (b"", b"unique_id,ds,y\n", pickle.dumps(panel), whole[:100], whole[:-30]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved zmscd model"):
            zmscd.load(path)
    for place in range(0, len(whole), 29):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = zmscd.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert loaded.predict(1).equals(expected)


def change(name, how):
    return lambda document, arrays: arrays.update({name: how(arrays[name])})


def shorten_states(document, arrays):
    arrays["state_offsets"][-1] -= 1
    arrays["state_values"] = arrays["state_values"][:-1]


@pytest.mark.parametrize(("method", "pooled"), [("ef", False), ("ml", False), ("ml", True)])
def test_arrays_are_checked_before_a_kernel_sees_them(path, method, pooled):
    panel = Panel(ZeroModifiedPoisson("lognormal", method), pooled).fit(sales(3))
    edits = [
        change("parameters", lambda a: a[:, :-1]),
        change("parameters", lambda a: -a),
        change("parameters", lambda a: a * np.nan),
        change("flags", lambda a: a.astype(float)),
        change("flags", lambda a: a.astype(object)),
        change("shift", lambda a: a[:-1]),
        change("state_offsets", lambda a: a[::-1]),
        change("state_values", lambda a: a * np.nan),
        change("calendar_last", lambda a: a - 1000),
        change("ids", lambda a: a[:-3]),
        shorten_states,
        lambda document, arrays: arrays.pop("shift"),
        lambda document, arrays: document["fitted"]["spec"].update(intensity="arma"),
        lambda document, arrays: document["estimator"].update(family="binomial"),
    ]
    if pooled:
        edits += [change("members", lambda a: a + 7), change("pool_base", lambda a: a * np.nan)]
    for edit in edits:
        zmscd.save(panel, path)
        rewrite(path, edit)
        with pytest.raises(ValueError, match="is damaged"):
            zmscd.load(path)


def test_the_automatic_forecasters_arrays_are_named_and_checked(path):
    panel = Panel(zmscd.AutoZM(), covariates=["price"]).fit(sales(8))
    edits = [
        change("state_log_level", lambda a: a * np.nan),
        change("state_swing", lambda a: a[:, :-1]),
        change("effect_variances", lambda a: a[:, :-1]),
        change("covariate_centres", lambda a: a.astype(float)),
        change("members", lambda a: a + 1),
        change("auto_0_shared_foreseen", lambda a: a * np.nan),
        change("auto_0_shared_unforeseen", lambda a: -a),
        change("auto_0_shared_age", lambda a: a[:-1]),
        change("auto_0_member_weights", lambda a: a[:-1]),
        lambda document, arrays: document["fitted"]["pools"]["auto_pools"][0]["shared"].update(n_past=10**6),
        lambda document, arrays: arrays.pop("effect_means"),
        lambda document, arrays: document["fitted"]["spec"].update(model=99),
        lambda document, arrays: document["fitted"]["pools"]["auto_pools"][0]["parameters"].pop("drift"),
    ]
    for edit in edits:
        zmscd.save(panel, path)
        rewrite(path, edit)
        with pytest.raises(ValueError, match="is damaged"):
            zmscd.load(path)
