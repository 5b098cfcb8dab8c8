"""One panel, written in every layout and spelling of dates, reads back as itself."""

import numpy as np
import pandas as pd
import pytest
from files.published import read
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

pytestmark = pytest.mark.filterwarnings("ignore:the counts hardly ever fall")
DAYS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%m/%d/%y",
    "%d.%m.%Y",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d %b %Y",
    "%d-%b-%y",
]
DAYS += ["%B %d, %Y", "%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%a %d/%m/%Y", "%d.%m.%Y.", "%d %m %Y"]
SPELLINGS = [
    *(("D", form) for form in [*DAYS, "%H:%M %d/%m/%Y"]),
    *(("W-MON", form) for form in ("%G-W%V", "%GW%V", "%G-KW%V", "W%V %G", "%d/%m/%Y")),
    *(("MS", form) for form in ("%Y-%m", "%b-%y", "%B %Y", "%m/%Y", "%YM%m", "%Y-%m-%d")),
    *(("h", form) for form in ("%Y-%m-%d %H:%M", "%d %b %Y %H:%M")),
]
SEEDED = settings(derandomize=True, deadline=None, phases=[Phase.generate])
NAMES = st.sampled_from([["a", "b c", "Zürich"], [3, 17, 20], ["007", "NA", "x,y"]])


@st.composite
def panels(draw, freq):
    """Each spans more than twelve days, which settles the order of day and month."""
    times = pd.date_range(
        draw(st.dates(*pd.to_datetime(["2000", "2040"]).date)), periods=32, freq=freq, unit="us"
    )
    ids = sorted(draw(NAMES))[: draw(st.integers(2, 3))]
    counts = np.random.default_rng(draw(st.integers(0, 999))).poisson(
        draw(st.sampled_from([0.4, 3, 900])), len(ids) * 32
    )
    return pd.DataFrame(
        {"unique_id": np.repeat(ids, 32).tolist(), "ds": np.tile(times, len(ids)), "y": counts}
    )


def written(panel, layout, form, newest_first, sep):
    if layout == "long":
        return panel[:: -1 if newest_first else 1].to_csv(index=False, date_format=form, sep=sep)
    wide = panel.pivot(index="ds", columns="unique_id", values="y")[:: -1 if newest_first else 1]
    wide.index = wide.index.strftime(form)
    return wide.to_csv(sep=sep) if layout == "columns" else wide.T.to_csv(index_label="sku", sep=sep)


@pytest.mark.parametrize("layout", ["long", "columns", "rows"])
@pytest.mark.parametrize(("freq", "form"), SPELLINGS)
@settings(max_examples=2, parent=SEEDED)
@given(data=st.data(), newest_first=st.booleans(), sep=st.sampled_from(",;\t"))
def test_layouts_and_dates(layout, freq, form, data, newest_first, sep):
    panel = data.draw(panels(freq))
    assert_frame_equal(read(written(panel, layout, form, newest_first, sep)), panel)


@settings(max_examples=12, parent=SEEDED)
@given(panel=panels("D"), layout=st.sampled_from(["long", "columns", "rows"]))
def test_running_totals(panel, layout):
    panel.loc[::32, "y"] = 0
    totals = panel.assign(y=panel.groupby("unique_id")["y"].cumsum())
    assert_frame_equal(read(written(totals, layout, DAYS[0], True, ","), cumulative=True), panel)


@settings(max_examples=12, parent=SEEDED)
@given(panel=panels("D"), seed=st.integers(0, 999))
@pytest.mark.filterwarnings("ignore:the file ends at")
def test_a_shuffled_log_with_returns(panel, seed):
    rng = np.random.default_rng(seed)
    panel.loc[[*range(0, len(panel), 32), 31], "y"] += 1  # a log shows no start or end but by a sale
    sold = panel[panel["y"] > 0]
    returned = rng.integers(0, 3, len(sold))
    log = pd.concat([sold.assign(y=sold["y"] + returned), sold.assign(y=-returned)])
    log["ds"] += pd.to_timedelta(rng.integers(0, 86_400, len(log)), unit="s")
    text = log.sample(frac=1, random_state=seed).to_csv(index=False)
    assert_frame_equal(read(text, sum=True, freq="D", gaps="zero", end="common"), panel)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: text.replace("\n", "\r\n\r\n"),
        lambda text: "A title\n" + text,
        lambda text: text.replace(",", " , "),
        lambda text: text.replace("b c", '"b\n""c"'),
        lambda text: text.replace("b c", ' "b,c"'),
        lambda text: text.replace("b c", 'b 7" c'),
    ],
)
def test_large_files_are_split_as_small_ones_are(change, monkeypatch):
    text = change("t,sku,qty\n" + "".join(f"{t},{sku},{t % 3}\n" for t in range(6) for sku in ("007", "b c")))
    small = read(text)
    monkeypatch.setattr("zmscd._files.formats._LARGE", 0)
    assert_frame_equal(read(text), small)
    with pytest.raises(ValueError, match=f"line {text.count(chr(10)) + 1 - 6 * ('b' + chr(10) in text)}"):
        read(text + "9,007,few\n")
