"""One long call of a kernel that Ctrl-C can stop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from zmscd._util.threads import Threads

Result = TypeVar("Result")


def interruptibly(work: Callable[..., Result], *arguments: Any) -> Result:
    """Run ``work`` off the main thread, which stays free to hear Ctrl-C."""
    return Threads(progress=None).map(lambda first, last: work(*arguments), np.array([0, 1]))[0]
