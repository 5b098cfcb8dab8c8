"""sktime's own checks, which .ci/sktime runs."""

import re
from pathlib import Path

import pytest

pytest.importorskip("sktime", reason="these tests need the sktime extra")
from sktime.utils.estimator_checks import check_estimator

from zmscd.adapters.sktime import ZMSCDForecaster

pytestmark = pytest.mark.filterwarnings("ignore")
PAGE = Path(__file__).parents[2] / "docs" / "sktime.md"


def failures(forecaster):
    results = check_estimator(forecaster, verbose=False)
    assert len(results) > 400
    return {name: result for name, result in results.items() if result != "PASSED"}


def test_all_checks_pass_on_rounded_counts():
    assert failures(ZMSCDForecaster) == {}


def test_without_rounding_only_the_listed_checks_fail_and_only_for_fractions():
    failed = failures(ZMSCDForecaster())
    assert [name for name, error in failed.items() if "is fractional" not in str(error)] == []
    listed = re.findall(r"`(test_\w+)`", PAGE.read_text(encoding="utf-8"))
    assert {name.partition("[")[0] for name in failed} == set(listed)
