"""Figures that are embedded in the page. Of the user's text they hold only cleaned names of covariates."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._report.markup import Html, tag
from zmscd._util.extras import import_extra

_WIDTH = 10.5  # inches
_MOST_VECTOR_POINTS = 3000  # past this a bitmap is the smaller
_SPARK_STEPS, _SPARK_HEIGHT = 104, 24


def require_matplotlib() -> Any:
    return import_extra("matplotlib.figure", "plot", "the report")


def picture(
    description: str, draw: Callable[[NDArray], Any], shape: tuple[int, int] = (1, 1), n_points: int = 0
) -> Html:
    """``draw`` gets a flat array of axes. The figure is not pyplot's, so no window system is touched."""
    figure = require_matplotlib().Figure(figsize=(_WIDTH, 0.5 + 2.6 * shape[0]), layout="constrained")
    draw(figure.subplots(*shape, squeeze=False).ravel())
    stream = io.BytesIO()
    if n_points > _MOST_VECTOR_POINTS:
        kind = "png"
        figure.savefig(stream, format="png", dpi=150)
    else:
        import matplotlib

        kind = "svg+xml"
        with matplotlib.rc_context({"svg.hashsalt": "zmscd"}):  # the same file gives the same page
            figure.savefig(stream, format="svg", metadata={"Date": None})
    source = f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"
    return tag("img", src=source, alt=description)


def sparkline(counts: NDArray) -> Html:
    """Draw the last counts as thin bars."""
    recent = np.nan_to_num(counts[-_SPARK_STEPS:].astype(float))
    heights = np.ceil(recent / max(recent.max(), 1) * _SPARK_HEIGHT).astype(int)
    bars = "".join(f"M{step} {_SPARK_HEIGHT}v-{height}" for step, height in enumerate(heights) if height)
    box = f"-.5 0 {len(recent)} {_SPARK_HEIGHT}"
    path = tag("path", d=bars)
    return tag("svg", path, viewBox=box, preserveAspectRatio="none", class_="spark", aria_hidden="true")
