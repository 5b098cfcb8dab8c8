"""Threads, limits, atomic files and optional packages."""
