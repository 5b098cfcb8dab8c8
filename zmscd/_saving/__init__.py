"""Saved models."""

from zmscd._saving.models import load, save

__all__ = ["load", "save"]
