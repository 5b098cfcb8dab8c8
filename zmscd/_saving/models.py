"""Estimators and panels to and from files."""

from __future__ import annotations

import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import zmscd
from zmscd._estimators import ZeroModifiedEstimator, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd._estimators import encoding as series_encoding
from zmscd._frames.frequency import Frequency
from zmscd._panel import Panel
from zmscd._panel import encoding as panel_encoding
from zmscd._saving import archive
from zmscd._util.atomic import FilePath, atomic_write

_ESTIMATORS: dict[str, type[ZeroModifiedEstimator]] = {
    cls._family: cls for cls in (ZeroModifiedPoisson, ZeroModifiedNegativeBinomial)
}


def save(obj: ZeroModifiedEstimator | Panel, path: FilePath) -> None:
    """Write a fitted estimator or panel to a file: its options, parameters and last states, not its counts.

    The file appears whole or not at all, so an interrupted call leaves an older one as it was.

    Parameters
    ----------
    obj : ZeroModifiedPoisson, ZeroModifiedNegativeBinomial or Panel
        What to save. A panel fitted on a Dask frame is computed first.
    path : str or path-like
        The file, by convention ending in ``.zmscd``.

    See Also
    --------
    load : Read it back.
    """
    document: dict[str, Any] = {"format": series_encoding.FORMAT, "zmscd": zmscd.__version__}
    if isinstance(obj, Panel):
        local = obj._fitted.local()
        meta, arrays = panel_encoding.encode(local)
        options = {name: getattr(obj, name) for name in Panel._get_param_names() if name != "estimator"}
        if not isinstance(obj.freq, str | int | None):  # a pandas offset
            options["freq"] = asdict(local.state.calendar.frequency)
        document |= {"estimator": _describe(obj.estimator), "panel": options}
    elif isinstance(obj, ZeroModifiedEstimator):
        with warnings.catch_warnings(action="ignore"):  # they belong to whoever asks for these results
            obj._keep_all()
        meta, arrays = series_encoding.encode(obj._state)
        document |= {"estimator": _describe(obj), "panel": None}
    else:
        raise TypeError(f"save takes a fitted estimator or Panel and then a path, not {type(obj).__name__}.")
    with atomic_write(path) as stream:
        archive.write_archive(stream, {**document, "fitted": meta}, arrays)


def load(path: FilePath) -> Any:
    """Read an estimator or panel that ``save`` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    ZeroModifiedPoisson, ZeroModifiedNegativeBinomial or Panel
        Ready to forecast, score and update. What needs the past counts, such as residuals, needs a new fit.

    Raises
    ------
    ValueError
        If the file is not a saved model, is damaged, or has a newer format.

    See Also
    --------
    save : Write such a file.
    """
    name = os.fspath(path)
    with open(path, "rb") as stream:
        with _blaming(f"{name} is not a saved zmscd model, or is damaged"):
            container = zipfile.ZipFile(stream)
            document = archive.read_document(container)
            version = document["format"]
        series_encoding.check_format(version, name)
        with _blaming(f"{name} is damaged"):
            return _restore(document, archive.read_arrays(container, os.fstat(stream.fileno()).st_size))


def _describe(estimator: ZeroModifiedEstimator) -> dict[str, Any]:
    names = _ESTIMATORS[estimator._family]._get_param_names()
    return {"family": estimator._family, "options": {name: getattr(estimator, name) for name in names}}


def _restore(document: dict[str, Any], arrays: series_encoding.Arrays) -> ZeroModifiedEstimator | Panel:
    estimator = _ESTIMATORS[document["estimator"]["family"]](**document["estimator"]["options"])
    if (options := document["panel"]) is None:
        estimator._learnt = series_encoding.decode(document["fitted"], arrays)
        return estimator
    if isinstance(options["freq"], dict):
        options["freq"] = Frequency(**{key: series_encoding.as_name(v) for key, v in options["freq"].items()})
    panel = Panel(estimator, **options)
    panel._learnt = panel_encoding.decode(document["fitted"], arrays)
    return panel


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
