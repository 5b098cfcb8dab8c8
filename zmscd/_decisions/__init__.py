"""Decisions from forecasts and paths alone, so for every engine."""
