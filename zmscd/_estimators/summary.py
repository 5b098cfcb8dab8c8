"""A fit on one screen, as text and as HTML."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from zmscd._engines.spec import Spec
from zmscd._inference import remarks as said
from zmscd._inference.hypotheses import DISAGREEMENT, HypothesisTest

_WIDTH = 88


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What ``summary()`` returns. It prints as text, and shows as tables in a notebook.

    Attributes
    ----------
    title : str
        The model.
    facts : dict of str to str
        The method, status, size and likelihood of the fit.
    parameters : pandas.DataFrame
        One row a parameter: ``estimate``, ``se``, the Wald bounds ``lower`` and ``upper``, and a ``note``.
        With covariates it also has, in the coefficients' rows, their ``pvalue`` and their ``rate_ratio`` with
        ``rate_ratio_lower`` and ``rate_ratio_upper``. For a zero coefficient that is an odds ratio.
    level : float
        The coverage of the bounds, in percent.
    tests : tuple of HypothesisTest
        The tests of ω = 0, a = 0 and ρ = 0, if the fit allows them.
    notes : tuple of str
        What to keep in mind when reading the rest.
    """

    title: str
    facts: dict[str, str]
    parameters: pd.DataFrame
    level: float
    tests: tuple[HypothesisTest, ...]
    notes: tuple[str, ...]
    _n_zero_coefficients: int = 0

    def __repr__(self) -> str:
        facts = _aligned([[f"{name}:", value] for name, value in self.facts.items()], numeric=())
        tables = [_aligned(rows, numeric) for rows, numeric in self._tables()]
        notes = "\n".join(textwrap.fill(_printable(note), _WIDTH) for note in self.notes)
        return "\n\n".join(filter(None, [f"{self.title}\n{'=' * len(self.title)}\n{facts}", *tables, notes]))

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr>{_cell('th', name, False)}{_cell('td', value, False)}</tr>"
            for name, value in self.facts.items()
        )
        parts = [f"<p><strong>{escape(self.title)}</strong></p>", f"<table>{facts}</table>"]
        for (header, *rows), numeric in self._tables():
            head = "".join(_cell("th", text, j in numeric) for j, text in enumerate(header))
            body = "".join(
                "<tr>" + "".join(_cell("td", text, j in numeric) for j, text in enumerate(row)) + "</tr>"
                for row in rows
            )
            parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
        parts += [f"<p>{escape(_printable(note))}</p>" for note in self.notes]
        # The classes keep MathJax from reading dollar signs in names as formulas.
        return '<div class="zmscd-summary tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"

    def _tables(self) -> list[tuple[list[list[str]], Sequence[int]]]:
        """Return each table's rows, the first being its header, and which columns hold numbers."""
        table, level = self.parameters, f"{self.level:g}%"
        header = ["estimate", "std. error", f"lower {level}", f"upper {level}"]
        first = len(table) - (table["rate_ratio"].notna().sum() if "rate_ratio" in table else 0)
        split = len(table) - self._n_zero_coefficients
        tables: list[tuple[list[list[str]], Sequence[int]]] = [
            ([["", *header, ""], *map(_row, table.iloc[:first, :5].itertuples(name=None))], range(1, 5))
        ]
        for part, ratio in ((table.iloc[first:split], "rate ratio"), (table.iloc[split:], "odds ratio")):
            if len(part):
                rows = map(_row, part.itertuples(name=None))
                tables.append(([["", *header, "p-value", f"{ratio} ({level})", ""], *rows], range(1, 6)))
        if self.tests:
            rows = [
                [test.null, f"{test.statistic:.2f}", _pvalue(test.pvalue), test.conclusion, test.method]
                for test in self.tests
            ]
            tables.append(([["test", "statistic", "p-value", "at 5%", "method"], *rows], (1, 2)))
        return tables


def model_title(spec: Spec) -> str:
    family = spec.family.replace("-", " ").replace("poisson ", "poisson-")
    for name in ("poisson", "gaussian", "lindley"):
        family = family.replace(name, name.capitalize())
    form = f" (c = {spec.c})" * (spec.family == "negative-binomial")
    return f"Zero-modified {family}{form} counts with {spec.intensity} intensities"


def cautions(table: pd.DataFrame, level: float, tests: Sequence[HypothesisTest]) -> list[str]:
    """Explain the table's notes, and wherever a test and the table may seem to disagree."""
    notes, remarks = [], set(table["note"])
    if {said.ON_BOUND, said.WEAK, said.UNKNOWN} & remarks:
        notes.append(
            "A Wald interval is unreliable for a parameter that is on its bound or barely identified: see "
            'conf_int(method="profile").'
        )
    if said.UNRELIABLE in remarks:
        notes.append(
            "An interval that is marked as unreliable may be too narrow: the series is too short for how "
            "slowly its intensity changes, or for how heavy its tail is."
        )
    for test in tests:
        name, rejected = test.null.split()[0], test.pvalue < 0.05
        if DISAGREEMENT in test.method:
            notes.append(
                f"Maximum likelihood and the estimating functions disagree on {name}, which is a sign that "
                "the model does not suit the counts. Try another family or intensity."
            )
        elif level == 95 and name in table.index:
            error, lower, upper = table.loc[name, ["se", "lower", "upper"]]
            if error > 0 and rejected == (lower <= 0 <= upper):
                notes.append(f"For {name} the interval is only approximate: go by the test of {test.null}.")
    return notes


def _row(values: tuple) -> list[str]:
    """Show a row of ``Summary.parameters``, with or without the columns of a coefficient."""
    name, estimate, error, lower, upper, note, *effect = values
    cells = [
        _printable(name),
        _number(estimate),
        *(_number(x) if error else "" for x in (error, lower, upper)),
    ]
    if effect:
        pvalue, ratio, low, high = effect
        digits = 3 if abs(ratio - 1) > 0.05 or not error > 0 else 5  # so that a slow trend does not read as 1
        bounds = f" ({low:.{digits}g} to {high:.{digits}g})" if error > 0 else ""
        cells += [_pvalue(pvalue), f"{ratio:.{digits}g}{bounds}"]
    return [*cells, note]


def _aligned(rows: list[list[str]], numeric: Sequence[int]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            text.rjust(widths[j]) if j in numeric else text.ljust(widths[j]) for j, text in enumerate(row)
        ).rstrip()
        for row in rows
    )


def _cell(tag: str, text: str, numeric: bool) -> str:
    return f'<{tag} style="text-align: {"right" if numeric else "left"}">{escape(text)}</{tag}>'


def _printable(name: Any) -> str:
    """Spell out control characters, which would otherwise act on a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(name))


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value + 0.0:.4g}"


def _pvalue(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.4f}" if value >= 1e-4 else "<0.0001"
