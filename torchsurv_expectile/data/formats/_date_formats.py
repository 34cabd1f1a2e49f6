"""The display formats that make a number a date in Stata, SAS and SPSS.

pyreadstat knows the common ones. A column with any other stays a number, unless it is asked for as
a date.
"""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

_FROM_1960 = -3_653
_FROM_1582 = -141_428
_SECONDS = 86_400
_SAS_DATES = (
    "DATE|DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYMON|MONYY|YYQ|WORDDAT|WEEKDAT|JULIAN|NLDATE|EURDF(?!DT)|"
    "[BE]8601DA|IS8601DA|MINGUO|NENGO"
)
_SAS_MOMENTS = "DATETIME|DATEAMPM|DT|MDYAMPM|NLDATM|EURDFDT|[BE]8601D[NTXZ]|IS8601D[NTZ]"


def _counted(per_day: float, origin: int, values: np.ndarray) -> np.ndarray:
    return values / per_day + origin


def _periods(per_year: int, origin_year: int, values: np.ndarray) -> np.ndarray:
    """The first day of each of Stata's weeks, months, quarters, half-years or years."""
    years, periods = np.divmod(np.nan_to_num(values).clip(-1e6, 1e6).astype(int), per_year)
    months = 12 * (years + origin_year - 1970) + (periods * 12 // per_year if per_year <= 12 else 0)
    days = months.astype("M8[M]").astype("M8[D]").astype(float)
    return days + (7 * periods if per_year > 12 else 0) + 0 * values


_FORMATS = {
    "dta": {
        "%-?t?d": partial(_counted, 1, _FROM_1960),
        "%-?t[cC]": partial(_counted, 1_000 * _SECONDS, _FROM_1960),
        "%-?tw": partial(_periods, 52, 1960),
        "%-?tm": partial(_periods, 12, 1960),
        "%-?tq": partial(_periods, 4, 1960),
        "%-?th": partial(_periods, 2, 1960),
        "%-?ty": partial(_periods, 1, 0),
    },
    "sav": {"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS": partial(_counted, _SECONDS, _FROM_1582)},
    "sas7bdat": {
        f"(?i){_SAS_MOMENTS}": partial(_counted, _SECONDS, _FROM_1960),
        f"(?i){_SAS_DATES}": partial(_counted, 1, _FROM_1960),
    },
}
_FORMATS["xport"] = _FORMATS["sas7bdat"]


def day_counter(package: str, shown_as: str) -> Callable[[np.ndarray], np.ndarray] | None:
    """What turns such numbers into days from 1970, or None if the format is no date's."""
    formats = _FORMATS[package].items()
    return next((convert for start, convert in formats if re.match(start, shown_as)), None)
