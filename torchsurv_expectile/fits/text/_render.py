"""A whole result, for the terminal or for a notebook."""

from html import escape

from ..._errors import cautions
from .._result import LinearResult, NeuralResult, Result
from ._analysis import (
    comparison_table,
    input_tables,
    network_tables,
    performance_tables,
    within_table,
)
from ._competing import incidence_tables
from ._layout import aligned, labelled, spaced, wrapped
from ._numbers import TextTable
from ._summary import cohort_facts, level_tables, reading_guide, said_in_text, training_text
from ._treatment import treatment_tables


def _parts(result: Result) -> list[TextTable | str]:
    if isinstance(result, NeuralResult):
        return [training_text(result), *input_tables(result), *network_tables(result)]
    assert isinstance(result, LinearResult)
    return [
        *treatment_tables(result),
        *incidence_tables(result),
        *level_tables(result),
        *([] if result.competing is None else level_tables(result.competing)),
        " ".join(reading_guide(result)),
        *within_table(result),
        *comparison_table(result),
        *performance_tables(result),
    ]


def as_text(result: Result) -> str:
    parts = ["\n".join(f"{name:<10} {fact}" for name, fact in cohort_facts(result).items())]
    parts += [wrapped(labelled(note)) for note in cautions(result.notes)]
    for part in _parts(result):
        if isinstance(part, str):
            parts.append(wrapped(part))
        else:
            lines = [part.title, aligned(part.rows), wrapped(part.footnote)]
            parts.append("\n".join(line for line in lines if line))
    return "\n\n".join(parts)


def _row(cells: list[str], tag: str) -> str:
    first = f'<th style="text-align:left">{escape(spaced(cells[0]))}</th>'
    return f"<tr>{first}{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells[1:])}</tr>"


def as_html(result: Result) -> str:
    facts = "".join(_row([name, fact], "td") for name, fact in cohort_facts(result).items())
    repeated = set(said_in_text(result)) - set(cautions(result.notes))
    parts = [
        f"<table>{facts}</table>",
        *(
            f"<p><b>{escape(labelled(note))}</b></p>"
            for note in result.notes
            if note not in repeated
        ),
    ]
    for part in _parts(result):
        if isinstance(part, TextTable):
            rows = _row(part.rows[0], "th") + "".join(_row(row, "td") for row in part.rows[1:])
            parts.append(f"<p><b>{escape(part.title)}</b></p><table>{rows}</table>")
        parts.append(f"<p>{escape(part if isinstance(part, str) else part.footnote)}</p>")
    return "\n".join(parts)
