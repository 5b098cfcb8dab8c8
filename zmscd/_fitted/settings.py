"""An estimator's options once they are checked, and their binding to the covariates of the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from zmscd._data.categories import dummy_names
from zmscd._data.counts import shown
from zmscd._engines.paper.spec import DEFAULT_ACCURACY, Spec
from zmscd._engines.protocol import Engine, PoolEngine
from zmscd._engines.table import engine_named
from zmscd._frames import Layout
from zmscd._frames.calendar_terms import CalendarTerms
from zmscd.families import _FAMILIES

# The models by the names that saved files hold, each with its public estimator.
ESTIMATORS = {name: f"ZeroModified{family.__name__}" for name, family in _FAMILIES.items()} | {
    "auto": "AutoZM"
}
TERMS = ("trend", "season")  # which zero_covariates may name beside columns


@dataclass(frozen=True)
class Settings:
    """``spec`` is its engine's own. Coefficients are named here, and get their positions from ``bound``.

    ``zero_only`` are those of the ``zero_covariates`` that do not act on the intensity.
    """

    spec: Any
    terms: CalendarTerms = CalendarTerms()  # noqa: RUF009
    fixed_coefficients: tuple[tuple[Any, float], ...] = ()
    zero_covariates: tuple[Any, ...] = ()
    zero_only: tuple[Any, ...] = ()

    @property
    def engine(self) -> Engine[Any, Any]:
        return engine_named(self.spec.engine)

    @property
    def pooled(self) -> bool:
        return isinstance(self.engine, PoolEngine)

    def with_pooling(self) -> Settings:
        if self.pooled:
            return self
        if self.zero_covariates:
            raise ValueError("A pooled fit does not take zero_covariates. Fit each series alone.")
        return replace(self, spec=replace(self.spec, method="ml", pooled=True))

    def with_zero_terms(self, columns: Sequence[Any]) -> Settings:
        """Add the calendar terms that only the zero part asks for. A column of that name comes first."""
        if self.zero_covariates and self.spec.method != "ml":
            raise ValueError('zero_covariates needs method="ml": the estimating functions take one omega.')
        terms, added = self.terms, []
        asked = [name for name in self.zero_covariates if name not in columns]
        if "trend" in asked and not terms.trend:
            terms = replace(terms, trend=True)
            added.append("trend")
        if "season" in asked and terms.season_length is None and terms.seasonality is None:
            terms = replace(terms, seasonality="fourier")
            added.append("season")
        return replace(self, terms=terms, zero_only=(*self.zero_only, *added)) if added else self

    def bound(self, layout: Layout, terms: CalendarTerms) -> Any:
        """Return the specification for covariates that are the layout's and then these terms."""
        spec = self.spec
        if spec.engine == "auto":
            return spec.with_columns(lambda name: _signed_places(name, layout, terms))
        if terms.season_length is not None:
            spec = replace(spec, season_length=terms.season_length)
        if not self.fixed_coefficients and not self.zero_covariates:
            return spec
        places = {name: _places_of(name, layout, terms) for name in self.zero_covariates}
        held = {j: 0.0 for name in self.zero_only for j in places[name]}
        covariates = layout.covariate_names + terms.names
        names = self.engine.column_names(self.spec, covariates)
        names = names[len(names) - len(covariates) :]
        for name, value in self.fixed_coefficients:
            name = name if name in names else terms.aliases.get(name, name)
            if name in names:
                held[names.index(name)] = value
            elif name in layout.covariates:  # of categories
                held |= dict.fromkeys(_places_of(name, layout, terms), value)
            else:
                known = ", ".join(map(str, self.engine.column_names(self.spec, covariates)))
                raise ValueError(f"fixed has the unknown parameter {shown(name)}. This model has {known}.")
        if self.pooled:
            raise ValueError("A pooled fit cannot hold a coefficient. Put that effect into the exposure.")
        zero_columns = tuple(dict.fromkeys(j for each in places.values() for j in each))
        return replace(spec, zero_columns=zero_columns, held_coefficients=held)


def settings_for(model: str, options: Mapping[str, Any]) -> Settings:
    """Check the keyword arguments of an estimator. ``model`` is its family, or ``"auto"``."""
    if model == "auto":
        return Settings(import_module("zmscd._engines.auto.spec").AutoSpec(**options))
    options = dict(options)
    fixed, zero = options.pop("fixed", None), options.pop("zero_covariates", None)
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError(f"fixed must map parameter names to numbers, not {fixed!r}.")
    if zero is not None and not pd.api.types.is_list_like(zero):
        zero = [zero]
    arguments = model, tuple(fixed.items()) if fixed else (), () if zero is None else tuple(zero)
    try:
        return _parametric(*arguments, **options)
    except TypeError:  # an option that cannot be hashed, which the checks will name
        return _parametric.__wrapped__(*arguments, **options)


@lru_cache(maxsize=256, typed=True)
def _parametric(
    family: str,
    fixed: tuple[tuple[Any, Any], ...],
    zero_covariates: tuple[Any, ...],
    intensity: str = "gar",
    method: str = "ef",
    c: int = 1,
    accuracy: float = DEFAULT_ACCURACY,
    **calendar: Any,
) -> Settings:
    spec = Spec(family, c, intensity, method, accuracy=accuracy)
    own = engine_named(method).column_names(spec, ()) if fixed else []
    coefficients = tuple((name, value) for name, value in fixed if name not in own)
    for name, value in coefficients:
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise ValueError(f"fixed must map parameter names to numbers; {shown(name)} has {value!r}.")
    if not all(map(pd.api.types.is_hashable, zero_covariates)):
        raise ValueError(f"zero_covariates must be a list of names, not {zero_covariates!r}.")
    spec = replace(spec, fixed={name: value for name, value in fixed if name in own})
    if zero_covariates and "omega" in spec.fixed:
        raise ValueError("omega cannot be fixed where zero_covariates make it vary.")
    coefficients = tuple((name, float(value)) for name, value in coefficients)
    return Settings(spec, CalendarTerms(**calendar), coefficients, zero_covariates)


def _signed_places(name: Any, layout: Layout, terms: CalendarTerms) -> list[int]:
    if name in layout.covariate_names:
        return [layout.covariate_names.index(name)]
    if name not in layout.covariates:
        known = ", ".join(map(shown, layout.covariates))
        raise ValueError(
            f"signs names {shown(name)}, but the fit has {f'only {known}' if known else 'no covariates'}."
        )
    return _places_of(name, layout, terms)


def _places_of(name: Any, layout: Layout, terms: CalendarTerms) -> list[int]:
    """Return the positions among all covariates of a column's dummies, the trend or the seasonal terms."""
    given = len(layout.covariate_names)
    if name in layout.covariates:
        column, levels = layout.covariates.index(name), layout.levels or ()
        first, last = (len(dummy_names(layout.covariates[:j], levels[:j])) for j in (column, column + 1))
        return list(range(first, last))
    if name in TERMS:
        return [given + j for j, term in enumerate(terms.names) if (term == "trend") == (name == "trend")]
    known = ", ".join(map(shown, (*layout.covariates, *TERMS)))
    raise ValueError(f"zero_covariates names {shown(name)}, but the fit has only {known}.")
