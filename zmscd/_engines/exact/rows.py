"""Earlier names of what ``mixtures`` holds."""

from zmscd._engines.exact.mixtures import _N_BASE as N_BASE
from zmscd._engines.exact.mixtures import Mixtures as Rows
from zmscd._engines.exact.mixtures import log_sum_by

__all__ = ["N_BASE", "Rows", "log_sum_by"]
