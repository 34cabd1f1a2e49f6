"""Generated input for the parsers: each gives a result or a clear refusal, within limits.

``python -m tests.fuzz --cases 20000 --seed 1`` runs it for longer than the tests do.
"""

import argparse
import random
import resource
import signal
import sys
import traceback
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa

from torchsurv_expectile._errors import InputError
from torchsurv_expectile.data._processes import Processes
from torchsurv_expectile.data._sources import Request, TableSource
from torchsurv_expectile.data._table import MemoryTable
from torchsurv_expectile.data.columns._cells import Cells
from torchsurv_expectile.data.columns._dates import read_dates
from torchsurv_expectile.data.columns._features import survey
from torchsurv_expectile.data.formats._files import _read_bytes
from torchsurv_expectile.options._tables import Format, Roles

MOST_SECONDS, MOST_BYTES = 20, 3 * 2**30
LINES = 'id,time,event,note\nA,5,1,x\nB,6.5,0,"a, b"\nC,7,1,"two\nlines"\nD,8,1,\n'
TEXT = [*',;\t| "\n\r\0\\#\x1a\ufeffé', '""', "\r\n", "time", "1", ",,,", '" "', "\n\n"]
NUMBERS = ["1", "1.5", "-2,5", "1,234.5", "1.234", "1 234", "1e5", "inf", "NA", "true", "１２"]
DIGITS = [*"0123456789.,+-−eE '_x٣²．\u00a0", "999999999999", "nan", "e400", "0x"]
DATES = ["2020-01-31", "31/01/2020", "1Jan20", "20200131", "2020-01-31T10:00:00+02:00", "43861"]
CLOCK = [*"0123456789-/.:TZ+ ", "Feb", "PM", "9999", "0000", "24:61", "UTC"]
FORMULAS = ["a * k", "bs(a, df=4) + log(b)", "C(k, Treatment('u')):a", "(a + b + k) ** 2"]
FORMULAS += ["I(a > 0) / k", "ns(b, knots=[1, 2])", "poly(a, 2) - 1", "I(k == 'u') + {a / b}"]
WORDS = [*"abk01+-*/:^~|()[]{}`'\"%,.= \\\n\0", "**", "%in%", "C(", "I(", "bs(", "scale(", "df="]
WORDS += ["1e999", "9" * 400, "None", "True", "degree=0", "knots=[]", "-a", "lambda:", "a.b", "2.5"]
ROWS = pd.DataFrame({"a": np.linspace(-1, 1, 30), "b": np.arange(30) % 7 + 0.5})
ROWS = ROWS.assign(k=list("uvw") * 10, time=np.arange(1, 31), event=1)


def mutated(draws, text, pieces):
    """After a few insertions, deletions and repetitions, some of them long."""
    for _ in range(draws.choice([0, 1, 1, 2, 3, 8])):
        start = draws.randint(0, len(text))
        stop = min(start + draws.choice([0, 0, 1, 1, 4]), len(text))
        piece = draws.choice([draws.choice(pieces), draws.choice(pieces), "", text[start:stop] * 2])
        text = text[:start] + piece * draws.choice([1] * 20 + [40, 3_000]) + text[stop:]
    return text


def text_case(draws):
    text = mutated(draws, LINES.replace(",", draws.choice(",,;\t ")), TEXT)
    raw = text.encode(draws.choice(["utf-8"] * 5 + ["utf-16", "cp1252"]), "replace")
    names = {"column_names": ["id", "time", "event", "note"]}
    options = draws.choice([{}, {}, {}, {"header_row": 2}, {"delimiter": ","}, names])
    return raw[: draws.choice([None] * 9 + [draws.randint(0, len(raw))])], options


def read_text(raw, options):
    table = _read_bytes(raw, "a.csv", Format(**options), ["time", "event"])
    assert all(len(table.column(name)) == table.length for name in table.names)


def columns_case(examples, pieces, options):
    def case(draws):
        example = draws.choice(examples)
        cells = [mutated(draws, draws.choice([example] * 5 + examples), pieces) for _ in range(2)]
        return [[cells[0], example], [example, cells[1]]], draws.choice(options)

    return case


def cells_of(columns, options):
    arrays = [pa.chunked_array([column], pa.string()) for column in columns]
    return Cells(MemoryTable("a.csv", ["a", "b"], arrays, [2, 3], Format(**options)))


def read_numbers(columns, options):
    cells = cells_of(columns, options)
    for name in "ab":
        if survey(cells, name, None).kind == "number":
            assert not np.isinf(cells.numbers(name)).any()


def read_days(columns, options):
    assert not np.isinf(read_dates(cells_of(columns, options), "ab").days).any()


def formula_case(draws):
    text = " + ".join(draws.sample(FORMULAS, draws.choice([1, 1, 2])))
    return (mutated(draws, text, WORDS),)


def read_formula(text):
    source = TableSource(ROWS, None, Roles(formula=text), Format(), None)
    assert source.split(Processes(), 0, 0, Request()).training.rows.x.isfinite().all()


PARSERS = {
    "text": (text_case, read_text),
    "numbers": (
        columns_case(NUMBERS, DIGITS, [{}, {"decimal": ","}, {"na_values": -9}]),
        read_numbers,
    ),
    "dates": (columns_case(DATES, CLOCK, [{}, {"day_first": True}]), read_days),
    "formulas": (formula_case, read_formula),
}


def too_slow(*_):
    raise TimeoutError


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300, help="for each parser")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGALRM, too_slow)
    faults = {}
    for name, (case, read) in PARSERS.items():
        draws, refused = random.Random(f"{name} {args.seed}"), 0
        for _ in range(args.cases // (4 if name == "dates" else 1)):  # dates are slower
            given = case(draws)
            signal.alarm(MOST_SECONDS)
            try:
                read(*given)
            except InputError:
                refused += 1
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                own = [
                    frame for frame in frames if "torchsurv_expectile" in frame.filename
                ] or frames
                place = f"{type(error).__name__} in {own[-1].name}, line {own[-1].lineno}"
                fault = f"{error!s:.100}: {given!r}"
                faults[place] = min(fault, faults.get(place, fault), key=len)
            signal.alarm(0)
        print(f"{name}: {refused} refused")
    for place, fault in faults.items():
        print(f"{place}: {fault:.500}")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
