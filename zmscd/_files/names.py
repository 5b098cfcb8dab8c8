"""The usual names of columns, and the look of a date."""

from __future__ import annotations

import re

from zmscd._util.names import plain_name

UNNAMED = "column "


def _ranks(*ranks: str) -> tuple[frozenset[str], ...]:
    return tuple(frozenset(names.split()) for names in ranks)


PIECES = "pieces pcs stück stueck stk stückzahl"
# Names by rank. A name of the first rank that is present wins; two of one rank are a question for the user.
COUNT_NAMES = _ranks(
    "y",
    "count counts",
    "cases sales demand quantity qty units unitssold orders n value target",
    "cnt casecount unitsales numsold qtysold quantitysold orderqty orderquantity quantityordered salesqty "
    "anzahl anzahlfall fallzahl fälle faelle menge casos cantidad quantité quantite aantal "
    f"obsvalue currentweek {PIECES}",
)
TIME_NAMES = _ranks("ds", "date datetime timestamp datum fecha timeperiod", "time t step")
ID_NAMES = _ranks(
    "uniqueid",
    "id series seriesid itemid sku item product productid part",
    "uid stockcode productcode itemcode itemnbr itemno itemnumber skuid partno partnumber article artikel "
    "artikelnummer material",
    "store storeid storenbr shop shopid warehouse dept location site station region district county state "
    "country province provincestate idlandkreis idbundesland",
)
CALENDAR_NAMES = frozenset(["year", "quarter", "month", "week", "day", "period"])
_PARTS = {
    "year": "year|yr|yyyy|fy|jahr|année|annee|año|ano|anno|jaar",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "month|mnth|monat|mois|mes|mese|maand|yyyymm",
    "week": "week|wk|woche|kw|semaine|semana|settimana|yyyyww",
    "day": "day|tag|jour|día|dia|giorno|dag",
    "hour": "hour|hr|stunde|heure|hora|hourofday",
    "period": "period|periode|periodo|période",
}
_PART = re.compile(
    r"(current)?(mmwr|cdc|iso|epi|epidemiological|calendar|kalender|melde|berichts|sterbe|erkrankungs"
    r"|report|reporting|onset|notification|sales|order|fiscal|financial)?"
    r"(year|yr|jahr)??(" + "|".join(f"(?P<{part}>{words})" for part, words in _PARTS.items()) + ")"
    r"(no|nr|num|number|id|index|ofyear)?"
)
_WEEK_WORD = re.compile(r"week|woche|semaine|semana|settimana|mmwr|^kw|kw$|^wk|wk$|yyyyww")
_TIME_WORD = re.compile(rf"{_WEEK_WORD.pattern}|date|datum|fecha|time|zeit|year|jahr|month|monat|day|period")
MONTHS = [
    *("jan(uary?)?|jän(ner)?", "feb(ruary?)?", "mar(ch)?|märz?|mrz", "apr(il)?", "ma[yi]", "jun[ei]?"),
    *("jul[yi]?", "aug(ust)?", "sep(t|tember)?", "o[ck]t(ober)?", "nov(ember)?", "de[cz](ember)?"),
]
MONTH = f"({'|'.join(MONTHS)})"
NUMBERED_STEP = re.compile(
    r"(?:[dwt]|day|wk|kw|week|month|period)[ _]?(\d{1,3}|(?<=[d_ y])\d{4})", re.IGNORECASE
)
_DATE = re.compile(
    r"\d{4}([-/年]|[-/_ ]?(k?w ?|[qm])|\.\d\d?\.)\d.*|\d\d?([-/.]) ?\d\d?\3 ?(\d{4}|\d\d)(\D.*)?"
    r"|(\d\d?/|q\d[- ]?|k?w ?\d\d?[-/ ])\d{4}"
    r"|([a-z]{2,9}\.?,? |\d\d?:\d\d(:\d\d)? )\d\d?[-/.]\d\d?[-/.]\d{2,4}.*|\d\d \d\d (19|20)\d\d"
    rf"|([a-z]{{3,9}},? )?(\d\d?[a-z]{{0,2}}[- /.]*)?{MONTH}[- /.,]*\d.*",
    re.IGNORECASE,
)


def has_name(name: str, ranks: tuple[frozenset[str], ...]) -> bool:
    plain = plain_name(name)
    return any(plain in names for names in ranks)


def calendar_part(name: str) -> str | None:
    """Return "week" for names such as ``MMWR Week`` and ``Meldewoche``, "year" for ``Jahr``, and so on."""
    match = _PART.fullmatch(plain_name(name))
    return match and next(part for part in _PARTS if match[part])


def month_number(name: str) -> int:
    """Return the number of a month from its name in English or German, which ``MONTH`` matches."""
    return next(number for number, month in enumerate(MONTHS, 1) if re.fullmatch(month, name, re.IGNORECASE))


def is_usual(name: str) -> bool:
    """Tell whether a text is more likely the name of a column than a value or a title."""
    return has_name(name, (*COUNT_NAMES, *TIME_NAMES, *ID_NAMES[:3], CALENDAR_NAMES))


def is_note(name: str) -> bool:
    """Tell a column of remarks, such as ``Notes``, ``note_test`` or ``OBS_FLAG``."""
    return bool(
        re.search(
            r"^((foot)?notes?|comments?|remarks?|bemerkung(en)?)(\b|_)|(\b|_)(flags?|notes?)$",
            name,
            re.IGNORECASE,
        )
    )


def speaks_of_weeks(name: str) -> bool:
    return bool(_WEEK_WORD.search(plain_name(name)))


def speaks_of_time(name: str) -> bool:
    return bool(
        _TIME_WORD.search(re.sub("weekday|dayofweek|holiday|leadtime", "", plain_name(name)))
        or calendar_part(name)
    )


def looks_like_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))
