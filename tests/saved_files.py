"""Saved models of earlier formats beside the answers that they gave, and a way to damage a file."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zmscd

ROUNDING = 1e-4  # AutoZM's kernels work in single precision, and differ by instruction set
UPDATED = 0.15  # for AutoZM's forecasts after the new filter has taken in rows


class Folder:
    """The files of one format."""

    def __init__(self, name):
        self.path = Path(__file__).parent / "saving" / name
        self.expected = json.loads((self.path / "expected.json").read_text())
        self.models = self.expected["models"]
        self.files = [f"{name}.{form}" for name, model in self.models.items() for form in model["forms"]]

    def open(self, name):
        if name.endswith(".zmscd"):
            return zmscd.load(self.path / name)
        if int(pd.__version__[0]) < int(self.expected["pandas"][0]):
            pytest.skip("pandas does not read the pickles of its later releases")
        return pickle.loads((self.path / name).read_bytes())

    def check_model(self, name, before, after, tmp_path):
        """Open, forecast, update and save again. ``before`` and ``after`` check the two forecasts."""
        model, expected = self.open(name), self.models[Path(name).stem]
        new, future = rows_of(expected, "new"), rows_of(expected, "future")
        parameters = model.params_ if isinstance(model, zmscd.Panel) else model.params_.to_frame().T
        assert_allclose(
            parameters[expected["params"]["columns"]], expected["params"]["values"], rtol=ROUNDING
        )
        before(forecast(model, new), expected["before"])
        after(forecast(update(model, new), future), expected["after"])
        zmscd.save(model, tmp_path / "again.zmscd")
        for again in (zmscd.load(tmp_path / "again.zmscd"), pickle.loads(pickle.dumps(model))):
            assert_allclose(forecast(again, future).mean(), forecast(model, future).mean(), rtol=1e-12)


def update(model, rows):
    return model.update(rows if isinstance(model, zmscd.Panel) else rows.set_index("ds")["y"])


def rows_of(expected, key):
    return pd.DataFrame(expected[key]["data"], columns=expected[key]["columns"]).astype({"ds": "M8[ns]"})


def forecast(model, rows):
    return model.forecast(rows["ds"].nunique(), X=rows if getattr(model, "covariates", None) else None)


def check(found, expected):
    assert_allclose(found.mean(), expected["mean"], rtol=ROUNDING)
    assert_allclose(found.pmf(0), expected["p0"], rtol=ROUNDING, atol=1e-9)
    assert_allclose(found.ppf(0.9), expected["q90"], atol=1)
    assert_allclose(found.total().ppf(0.9), expected["total_q90"], atol=1)


def check_migrated(found, expected, rtol):
    """AutoZM's model has changed. Its means are promised, and the rest must stay near."""
    assert_allclose(found.mean(), expected["mean"], rtol=rtol)
    assert_allclose(found.pmf(0), expected["p0"], atol=rtol)
    assert_allclose(found.ppf(0.9), expected["q90"], rtol=2 * rtol, atol=1)
    assert_allclose(found.total().ppf(0.9), expected["total_q90"], rtol=2 * rtol, atol=1)


def rewrite(path, edit):
    """Apply ``edit(document, arrays)`` to a saved model."""
    with zipfile.ZipFile(path) as file:
        document = json.loads(file.read("model.json"))
        arrays = {name[:-4]: np.load(io.BytesIO(file.read(name))) for name in file.namelist()[1:]}
    edit(document, arrays)
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("model.json", json.dumps(document))
        for name, array in arrays.items():
            with file.open(f"{name}.npy", "w") as entry:
                np.save(entry, array)
