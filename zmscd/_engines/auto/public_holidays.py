"""Public holidays, from the package ``holidays``, and the steps around each."""

from __future__ import annotations

from collections import Counter
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

_DAYS_AROUND = 3
_MOST_NAMES = 50
_YEARS = 1, 9998  # that Python's dates can hold


def check_region(region: Any) -> str:
    """Return a country's code, or that of a part of one, as the package spells it."""
    if not isinstance(region, str):
        raise ValueError(f'holidays must be a country, such as "DE" or "US-CA", or None; got {region!r}.')
    return _known_region(region)


@lru_cache(maxsize=64)
def _known_region(region: str) -> str:
    import holidays

    countries = holidays.list_supported_countries()
    country, _, part = region.strip().partition("-")
    if (country := country.upper()) not in countries:
        raise ValueError(
            f'holidays={region!r} is no country that is known. Give its ISO 3166 code, such as "DE" for '
            'Germany or "GB" for the United Kingdom, or that of a part of it, such as "US-CA".'
        )
    parts = {each.upper(): each for each in countries[country]}
    if part and part.upper() not in parts:
        known = f"Its parts are {', '.join(parts.values())}" if parts else "It has none"
        raise ValueError(f"holidays={region!r} names no part of {country} that is known. {known}.")
    return f"{country}-{parts[part.upper()]}" if part else country


def n_places(step_days: int) -> int:
    """Return how many steps belong to a holiday: its own, in the middle, and those on either side."""
    return 2 * (_DAYS_AROUND if step_days == 1 else 1) + 1


def names_during(region: str, times: NDArray) -> tuple[str, ...]:
    """Return the names of the commonest holidays in the years of these times."""
    names = Counter(_holidays(region, *_years(times))[1])
    return tuple(sorted(name for name, _ in names.most_common(_MOST_NAMES)))


def holiday_bins(region: str, names: tuple[str, ...], step_days: int, times: NDArray) -> NDArray[np.int64]:
    """Return 0 for an ordinary step. The others count on by the nearest holiday, and by their place at it.

    A holiday that is not among the names comes after them.
    """
    dates, own_names = _holidays(region, *_years(times))
    if not len(dates):
        return np.zeros(len(times), dtype=np.int64)
    days = times.astype("M8[D]").view(np.int64)
    if step_days == 7:  # a week that is dated from Friday to Sunday ends on that day
        days = days - 6 * ((days + 3) % 7 >= 4)
    following = np.searchsorted(dates, days)
    sides = np.clip([following, following - 1], 0, len(dates) - 1)
    after = -((dates[sides] - days) // step_days)
    side, steps, width = np.abs(after).argmin(axis=0), np.arange(len(days)), n_places(step_days)
    numbers = np.array([names.index(name) if name in names else len(names) for name in own_names])
    place = after[side, steps] + width // 2
    return np.where((place >= 0) & (place < width), 1 + numbers[sides[side, steps]] * width + place, 0)


def _years(times: NDArray) -> tuple[int, int]:
    years = np.array([times.min(), times.max()]).astype("M8[Y]").view(np.int64) + 1970
    first, last = np.clip(np.add(years, [-1, 1]), *_YEARS).tolist()
    return first, last


@lru_cache(maxsize=64)
def _holidays(region: str, first_year: int, last_year: int) -> tuple[NDArray[np.int64], tuple[str, ...]]:
    """The names are in the country's own language, since by default they would follow the user's."""
    import holidays

    country, _, part = region.partition("-")
    language = holidays.country_holidays(country).default_language
    years = range(first_year, last_year + 1)
    found = holidays.country_holidays(country, part or None, years, language=language)
    dates = sorted(found)
    return np.array(dates, dtype="M8[D]").view(np.int64), tuple(found.get_list(date)[0] for date in dates)
