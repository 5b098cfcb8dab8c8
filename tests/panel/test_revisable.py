"""Restated counts."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from revised import ENGINES, WEEKS, assert_same, assert_same_frames, pickled, reloaded, said, steps, weekly
from saved_files import rewrite

import zmscd
from zmscd import FitWarning, Panel, ZeroModifiedPoisson
from zmscd._panel.older_rows import check_seen

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
RIGHT = weekly()
ef = ENGINES["ef"]


def spoilt(frame, first):
    return frame.assign(y=frame["y"].mask(frame["ds"] >= WEEKS[first], frame["y"] // 3))


@cache
def _fitted(engine):
    return ENGINES[engine](revisable=4).fit(steps(RIGHT, 0, 40))


def fitted(engine):
    """A panel replaces its state whole, so that copies can share one fit."""
    panel = ENGINES[engine](revisable=4)
    panel._learnt = _fitted(engine)._learnt
    return panel


@pytest.mark.parametrize("engine", ENGINES)
def test_a_restated_fit_equals_the_right_one_and_a_plain_panel_with_its_parameters(engine, tmp_path):
    wrong = reloaded(ENGINES[engine](revisable=4).fit(spoilt(steps(RIGHT, 0, 40), 36)), tmp_path)
    assert wrong.forecast(1).mean().sum() < fitted(engine).forecast(1).mean().sum()
    assert_same(wrong.update(steps(RIGHT, 36, 40)), fitted(engine))
    assert_same(wrong, ENGINES[engine]().fit(steps(RIGHT, 0, 36)).update(steps(RIGHT, 36, 40)))


@pytest.mark.parametrize(("seed", "engine"), list(enumerate([*ENGINES, "ef"])))
def test_a_history_in_random_pieces_with_repeats_and_restatements_ends_as_if_sent_once(engine, seed):
    rng, panel, ends = np.random.default_rng(seed), fitted(engine), np.full(6, 40)
    series, week = np.divmod(np.arange(len(RIGHT)), 60)
    is_wrong = np.zeros(len(RIGHT), dtype=bool)
    for n_pieces in range(99):
        # Some series move on, but never a whole window ahead of the slowest.
        before, ends = ends, np.minimum(ends + rng.integers(0, 4, 6), min(ends.min() + 4, 56))
        is_last = (before == 56).all()
        stays_open = (week >= ends[series] - 4) & (not is_last)
        repeats = (week >= before[series] - rng.choice([0, 3, 30, 60], 6)[series]) & (rng.random(360) < 0.8)
        sent = (week < ends[series]) & ((week >= before[series]) | repeats | (is_wrong & ~stays_open))
        is_wrong[sent] = (stays_open & (rng.random(360) < 0.5))[sent]
        rows = RIGHT.assign(y=np.where(is_wrong, rng.poisson(9, 360), RIGHT["y"]))[sent]
        assert "restate" not in said(panel.update, rows.sample(frac=1, random_state=n_pieces))
        panel = pickled(panel) if rng.random() < 0.3 else panel
        if is_last:
            break
    assert is_last and n_pieces > 5
    once = fitted(engine).update(steps(RIGHT, 40, 56))
    rtol = 1e-7 if engine == "pooled" else 1e-9  # its filter depends that much on pieces in a plain panel too
    assert_same(panel, once, rtol)
    assert_same(panel.update(steps(RIGHT, 56)), once.update(steps(RIGHT, 56)), rtol)


@pytest.mark.parametrize("gaps", [None, "zero", "missing"])
def test_one_step_is_restated_and_the_others_keep_their_counts(gaps):
    past = steps(RIGHT, 0, 40)
    is_restated = (past["unique_id"] == "s01") & (past["ds"] == WEEKS[37])
    right = past.assign(y=past["y"].mask(is_restated, 40))
    panel = ef(revisable=4, gaps=gaps, end="common").fit(past).update(right[is_restated])
    assert_same_frames(panel.fitted(), ef(revisable=4).fit(right).fitted())


def test_covariates_and_exposure_are_restated():
    options, past = {"covariates": ["price"], "exposure": "people", "revisable": 4}, steps(RIGHT, 0, 40)
    wrong = pd.concat([steps(past, 0, 38), steps(past, 38).assign(price=3.0, people=9.0)])
    panel = pickled(ef(**options).fit(wrong)).update(steps(past, 38))
    assert_same(panel, ef(**options).fit(past), X=steps(RIGHT, 40, 43))


@pytest.mark.parametrize("gaps", ["zero", "missing"])
def test_a_late_file_fills_in_the_steps_that_were_made_up(gaps):
    panel, new = ef(revisable=4, gaps=gaps, end="common").fit(steps(RIGHT, 0, 40)), steps(RIGHT, 40, 43)
    panel.update(new[new["region"] == "north"])
    assert (panel.predict(1)["ds"] == WEEKS[43]).all()
    assert_same(panel.update(new[new["region"] == "south"]), fitted("ef").update(new))


def test_a_short_or_new_series_is_fitted_anew_until_it_has_enough_steps(tmp_path):
    new = steps(RIGHT[RIGHT["unique_id"] == "s00"], 25).assign(unique_id="new")
    for panel in (fitted("ef").update(new[:1]), ef(revisable=4).fit(new[:3])):
        for n in (5, 9, 27):
            panel = reloaded(panel.update(new[:n]), tmp_path)
            assert_allclose(panel["new"].params_, ef().fit(new[:n])["new"].params_)
        panel.update(new[:28]).update(new)
        assert_allclose(panel["new"].params_, ef().fit(new[:24])["new"].params_)


@pytest.mark.parametrize("engine", ["ef", "groups"])
def test_a_panel_that_is_shorter_than_its_window_grows_up(engine, tmp_path):
    panel = reloaded(ENGINES[engine](revisable=8).fit(spoilt(steps(RIGHT, 0, 6), 2)), tmp_path)
    assert len(panel.flag(steps(RIGHT, 5, 7)).query("flag != 'no model'")) == 12
    assert_same(panel.update(steps(RIGHT, 2, 40)), ENGINES[engine](revisable=8).fit(steps(RIGHT, 0, 40)))


def test_a_new_pool_is_estimated_anew_until_it_has_enough_steps():
    panel = ENGINES["pooled"](pool_by="region", revisable=4).fit(
        steps(RIGHT.query("region == 'north'"), 0, 40)
    )
    south = RIGHT.query("region == 'south'")
    expected = copy.copy(panel).update(steps(south, 0, 40))
    assert_same(pickled(panel.update(steps(south, 0, 6))).update(steps(south, 6, 40)), expected)


LONG = weekly(3, 150)


def revised(*weeks):
    return LONG.assign(
        y=LONG["y"].mask((LONG["unique_id"] == "s01") & LONG["ds"].isin(WEEKS[list(weeks)]), 40)
    )


@pytest.mark.parametrize("revisable", [None, 4])
@pytest.mark.parametrize(
    ("rows", "in_memory", "loaded"),
    [
        (LONG, "", ""),
        (steps(LONG, 98), "", ""),
        (revised(5), f"'s01' at 2021-02-08, from {LONG['y'][155]} to 40", None),
        (revised(5, 9), "2021-03-08, from", "'s01' somewhere from 2021-01-04 to"),
        (steps(revised(100, 120), 98), "2023-04-24, from", "2022-12-05, now 40; series 's01' at 2023-04-24"),
        (
            steps(revised(5), 3, 9),
            "2021-02-08, from",
            "cannot tell whether they have changed: series 's00' at",
        ),
        (LONG.assign(y=LONG["y"].mask(LONG.index == 3)), f"from {LONG['y'][3]} to missing", None),
        (LONG[:1].assign(ds=WEEKS[0] - pd.Timedelta("7D"), y=2), "before their series' first step", None),
    ],
)
def test_older_rows_change_nothing_and_are_named_if_they_differ(rows, in_memory, loaded, revisable):
    original = ef(revisable=revisable).fit(steps(LONG, 0, 90)).update(steps(LONG, 90, 110))
    panels = pickled(original).update(steps(LONG, 110)), original.update(steps(LONG, 110))
    for panel, words in zip(panels, (loaded or in_memory, in_memory), strict=True):
        before = pickled(panel)
        if revisable:
            message = said(panel.update, rows)
        else:
            message = " ".join(check_seen(panel._fitted, panel._plan(), rows))
        assert words in message and bool(words) == bool(message)
        assert_same(panel, before)


def test_a_history_without_its_zeros_is_recognised():
    sparse = weekly(3, 150, level=1).query("y > 0")
    assert not said(pickled(ef(revisable=4, gaps="zero", end="common").fit(sparse)).update, sparse)


def test_counts_that_the_user_changed_in_place_are_not_taken_for_those_of_the_fit():
    counts = LONG["y"].to_numpy(dtype=float).reshape(3, -1).copy()
    panel = ef().fit(counts)
    counts[1, 140] += 5
    rows = pd.DataFrame({"unique_id": [0, 1], "ds": 140, "y": counts[:2, 140]})
    (sentence,) = check_seen(pickled(panel)._fitted, panel._plan(), rows)
    assert "cannot tell whether they have changed: series 1 at 140." in sentence


def test_a_saved_model_does_not_grow_with_the_history(tmp_path):
    sizes = []
    for n in (50, 150):
        zmscd.save(ef(revisable=4).fit(steps(LONG, 0, 40)).update(steps(LONG, 0, n)), tmp_path / "model")
        sizes.append((tmp_path / "model").stat().st_size)
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    "edit",
    [
        lambda document, arrays: arrays["open_counts"].fill(-1),
        lambda document, arrays: arrays["open_calendar_last"].fill(10**9),
        lambda document, arrays: arrays["calendar_last"].fill(10**9),
        lambda document, arrays: document["fitted"]["open"].update(revisable=0),
        lambda document, arrays: arrays.pop("fingerprint_sums"),
    ],
)
def test_damaged_open_steps_are_refused(edit, tmp_path):
    zmscd.save(fitted("ef"), tmp_path / "model")
    rewrite(tmp_path / "model", edit)
    with pytest.raises(ValueError, match="damaged"):
        zmscd.load(tmp_path / "model")


@pytest.mark.parametrize("engine", ["ef", "groups"])
def test_other_results_are_those_of_a_plain_panel(engine):
    panel = fitted(engine).update(spoilt(steps(RIGHT, 40, 43), 41))
    plain, new = ENGINES[engine]().fit(steps(RIGHT, 0, 36)).update(steps(RIGHT, 36, 41)), steps(RIGHT, 41, 45)
    assert_same_frames(panel.flag(new), plain.flag(new))
    assert panel.score(new) == pytest.approx(plain.score(new))
    assert set(panel.flag(steps(RIGHT, 0, 45))["ds"]) == set(WEEKS[39:45])
    for each in (panel, plain):
        each.update(new)
    items = {"lead_time": 2, "service_level": 0.9}
    assert_same_frames(panel.plan(items), plain.plan(items))
    assert_same_frames(panel.fitted(90), plain.fitted(90))
    assert_allclose(panel["s02"].update([3]).forecast(2).mean(), plain["s02"].update([3]).forecast(2).mean())
    if engine == "groups":
        assert_same_frames(panel.components(2), plain.components(2))
    else:
        assert panel.backtest(RIGHT, 2).overall.equals(plain.backtest(RIGHT, 2).overall)


def test_one_series_an_array_and_polars():
    alone = RIGHT.query("unique_id == 's00'")[["ds", "y"]]
    expected = (
        ef(revisable=4, id_col=None).fit(steps(alone, 0, 40)).update(steps(alone, 40)).forecast(2).mean()
    )
    wrong = pl.from_pandas(spoilt(steps(alone, 0, 40), 37))
    panel = pickled(ef(revisable=4, id_col=None).fit(wrong)).update(alone)
    assert isinstance(panel.predict(1), pl.DataFrame)
    assert_allclose(panel.forecast(2).mean(), expected)
    counts = alone["y"].to_numpy()[None]
    panel = ef(revisable=4).fit(counts[:, :40]).update(np.append(counts[:, 40:59], [[99]], axis=1))
    panel.update(pd.DataFrame({"unique_id": [0], "ds": 59, "y": counts[0, 59]}))
    assert_allclose(panel.forecast(2).mean(), expected)


def test_invalid_rows_leave_the_open_counts_alone():
    panel = fitted("ef").set_params(errors="status")
    assert "invalid values" in said(panel.update, steps(RIGHT, 38, 40).assign(y=-1))
    assert_same(panel, fitted("ef"))


def test_integer_ids_and_groups_become_text_in_all_parts_of_a_panel():
    numbered = RIGHT.assign(unique_id=np.repeat([2, 10, 11, 3, 4, 5], 60), region=np.repeat([9, 10], 180))
    panel = pickled(ENGINES["groups"](revisable=4).fit(steps(numbered, 0, 40)))
    expected = copy.copy(panel).update(steps(numbered, 38)).predict(1, by="region")["zmscd"]
    panel._learnt = panel._fitted.relabelled(
        lambda labels, _: (
            pd.MultiIndex.from_frame(labels.to_frame().astype(str))
            if isinstance(labels, pd.MultiIndex)
            else labels.astype(str)
        )
    )
    panel.update(steps(numbered, 38).astype({"unique_id": str, "region": str}))
    assert_allclose(pickled(panel).predict(1, by="region")["zmscd"], expected[::-1], rtol=1e-6)


def test_bad_options_and_an_overlap_without_the_option_are_named():
    with pytest.raises(ValueError, match=r"overlap.*revisable"):
        ef().fit(RIGHT).update(steps(RIGHT, 59))
    for options in ({"revisable": -1}, {"revisable": 2.5}, {"incomplete": True}, {"reported": ["a"]}):
        with pytest.raises(ValueError, match=next(iter(options))):
            Panel(ZeroModifiedPoisson(), **options).fit(RIGHT)


def test_dask_gives_what_one_process_does(tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    young = steps(RIGHT[RIGHT["unique_id"] == "s00"], 37).assign(unique_id="young")
    rows, options = pd.concat([RIGHT, young]), {"revisable": 4, "gaps": "missing", "end": "common"}
    past, new = spoilt(steps(rows, 0, 40), 38), steps(rows, 0, 44).query("unique_id != 's03'").copy()
    new.loc[5, "y"] = 40
    here = ef(**options).fit(past)
    there = ef(**options).fit(dd.from_pandas(past.reset_index(drop=True), npartitions=4)).persist()
    assert_same_frames(there.flag(new), here.flag(new), rtol=1e-5)
    with pytest.warns(FitWarning, match=r"'s00' at 2021-02-08, from \d+ to 40"):
        there.update(new).persist()
    assert_same_frames(there.fitted(ids=["young"]), here.update(new).fitted(ids=["young"]), rtol=1e-5)
    assert_same(there, here, rtol=1e-5)
    assert_same(reloaded(there, tmp_path).update(rows), here.update(rows), rtol=1e-5)
