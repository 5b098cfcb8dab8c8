"""Estimators and panels to and from files."""

from __future__ import annotations

import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import zmscd
from zmscd._data.encoded import Arrays, as_name
from zmscd._data.values import check_switch
from zmscd._fitted import formats
from zmscd._fitted.series import SeriesState
from zmscd._fitted.settings import ESTIMATORS
from zmscd._frames.frequency import Frequency
from zmscd._panel.fitted import FittedPanel
from zmscd._saving import archive
from zmscd._util.atomic import FilePath, atomic_write

if TYPE_CHECKING:
    from zmscd._estimators.series import SeriesEstimator
    from zmscd._panel import Panel

_BY_NAME = ("fixed", "signs")  # the options that map names to numbers


class Saved(NamedTuple):
    """What a file holds, without the public classes, which load scikit-learn.

    An estimator has no ``panel_options``. ``reading`` is how the command line read the counts.
    """

    model: str
    options: dict[str, Any]
    panel_options: dict[str, Any] | None
    learnt: FittedPanel | SeriesState
    reading: dict[str, Any] | None = None

    @classmethod
    def of(cls, obj: SeriesEstimator | Panel) -> Saved:
        from zmscd._estimators.series import SeriesEstimator
        from zmscd._panel import Panel

        if isinstance(obj, Panel):
            learnt, estimator = obj._fitted, obj.estimator
            return cls(estimator._model, estimator._options(), obj._options(), learnt, obj._reading)
        if not isinstance(obj, SeriesEstimator):
            raise TypeError(
                f"save takes a fitted estimator or Panel and then a path, not {type(obj).__name__}."
            )
        with warnings.catch_warnings(action="ignore"):  # they belong to whoever asks for these results
            obj._keep_all()
        return cls(obj._model, obj._options(), None, obj._state, obj._reading)

    def without_alarms(self) -> Saved:
        if isinstance(self.learnt, FittedPanel):
            return self._replace(learnt=self.learnt.without_watch())
        return self._replace(learnt=replace(self.learnt, watches=None, history=None))

    def restore(self) -> Any:
        """Return the public estimator or panel."""
        obj = getattr(zmscd, ESTIMATORS[self.model])(**self.options)
        if self.panel_options is not None:
            obj = zmscd.Panel(obj, **self.panel_options)
        obj._learnt, obj._reading = self.learnt, self.reading
        return obj


def save(obj: SeriesEstimator | Panel, path: FilePath, *, alarms: bool = True) -> None:
    """Write a fitted estimator or panel to a file: its options, parameters and last states.

    The history is left out, but recent counts can be worked out from the file. It appears whole or not at
    all, so an interrupted call leaves an older one as it was.

    Parameters
    ----------
    obj : estimator or Panel
        What to save. A panel fitted on a Dask frame is computed first.
    path : str or path-like
        The file, by convention ending in ``.zmscd``.
    alarms : bool, default=True
        Whether to keep the baselines of ``alarms``. They take about 1 KB a series, hold its latest counts,
        and take longer to work out than the fit itself.

    See Also
    --------
    load : Read it back.
    """
    saved = Saved.of(obj)
    write(saved if check_switch("alarms", alarms) else saved.without_alarms(), path)


def load(path: FilePath) -> Any:
    """Read an estimator or panel that ``save`` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    estimator or Panel
        Ready to forecast, score and update. What needs the past counts, such as residuals, needs a new fit.

    Raises
    ------
    ValueError
        If the file is not a saved model, is damaged, or has a newer format.

    See Also
    --------
    save : Write such a file.
    """
    saved = read(path)
    with _blaming(f"{os.fspath(path)} is damaged"):
        return saved.restore()


def write(saved: Saved, path: FilePath) -> None:
    learnt, options = saved.learnt, saved.panel_options
    if isinstance(learnt, FittedPanel):
        assert options is not None
        meta, arrays = learnt.encode()
        if not isinstance(options.get("freq"), str | int | None):  # a pandas offset
            options = options | {"freq": meta["calendar"]["frequency"]}
    else:
        meta, arrays = formats.encode(replace(learnt, watches=learnt.watched()))
    model = dict(saved.options)
    for option in _BY_NAME:
        if model.get(option) and not all(isinstance(name, str) for name in model[option]):
            model[option] = list(model[option].items())  # JSON would turn these names into text
    document = {
        "format": formats.FORMAT,
        "zmscd": zmscd.__version__,
        "estimator": {"family": saved.model, "options": model},
        "panel": options,
        "reading": saved.reading,
        "fitted": meta,
    }
    with atomic_write(path) as stream:
        archive.write_archive(stream, document, arrays)


def read(path: FilePath) -> Saved:
    name = os.fspath(path)
    with open(path, "rb") as stream:
        with _blaming(f"{name} is not a saved zmscd model, or is damaged"):
            container = zipfile.ZipFile(stream)
            document = archive.read_document(container)
            version = document["format"]
        formats.check_format(version, name)
        with _blaming(f"{name} is damaged"):
            return _decode(
                version, document, archive.read_arrays(container, os.fstat(stream.fileno()).st_size)
            )


def _decode(version: int, document: dict[str, Any], arrays: Arrays) -> Saved:
    model = document["estimator"]["family"]
    options = document["estimator"]["options"]
    panel = document["panel"]
    if model not in ESTIMATORS:
        raise KeyError(model)
    for option in _BY_NAME:
        if isinstance(options.get(option), list):
            options[option] = dict(as_name(options[option]))
    learnt: Any
    if panel is None:
        if not isinstance(learnt := formats.decode(version, document["fitted"], arrays), SeriesState):
            raise ValueError("an estimator holds exactly one fitted series")
    else:
        learnt = FittedPanel.decode(version, document["fitted"], arrays)
        if isinstance(panel.get("freq"), dict):
            panel["freq"] = Frequency(**{key: as_name(value) for key, value in panel["freq"].items()})
    return Saved(model, options, panel, learnt, document.get("reading"))


@contextmanager
def _blaming(message: str) -> Iterator[None]:
    """Turn whatever a damaged file makes the zip, JSON or array readers raise into one ValueError."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause = f"{error} is absent or unknown" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{message}: {cause}.") from error
