"""Saved models."""

from zmscd._saving.models import Saved, load, read, save, write

__all__ = ["Saved", "load", "read", "save", "write"]
