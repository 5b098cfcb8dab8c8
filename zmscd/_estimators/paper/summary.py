"""A fit on one screen, as text and as HTML."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from zmscd._data.hypothesis import HypothesisTest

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
                rows = [_row(values) for values in part.itertuples(name=None)]
                tables.append(([["", *header, "p-value", f"{ratio} ({level})", ""], *rows], range(1, 6)))
        if self.tests:
            rows = [
                [test.null, f"{test.statistic:.2f}", _pvalue(test.pvalue), test.conclusion, test.method]
                for test in self.tests
            ]
            tables.append(([["test", "statistic", "p-value", "at 5%", "method"], *rows], (1, 2)))
        return tables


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
        # A slow trend must not read as 1.
        reach = max(abs(lower), abs(upper)) if error > 0 else abs(estimate)
        digits = min(2 - math.floor(math.log10(reach)), 8) if 0 < reach < 0.1 else 3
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
