"""Standard errors, intervals and tests, on fits and their counts."""

from zmscd._inference.delta import standard_errors

__all__ = ["standard_errors"]
