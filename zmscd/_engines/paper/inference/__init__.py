"""Standard errors, intervals and tests, on fits and their counts."""

from zmscd._engines.paper.inference.delta import standard_errors

__all__ = ["standard_errors"]
