"""Any result as one page, which needs no other file and no network.

It knows no study. What a result has in its summary, tables and pictures is on the page.
"""

from __future__ import annotations

import base64
import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from importlib.resources import files
from itertools import groupby, islice
from typing import Any, NamedTuple, Protocol

from pyomo_imbd.common.text import Summary, SummaryRow, printable
from pyomo_imbd.common.version import installed_version
from pyomo_imbd.results.report import excerpts, pictures, verdict
from pyomo_imbd.results.table import Table

# With those of the tables, these bound the size of the page.
_MOST_NOTICES, _MOST_MEMBERS, _LONGEST_TEXT = 200, 12, 2000


class Reported(Protocol):
    """What the page takes from a `StudyResult`."""

    def to_dict(self) -> dict[str, Any]: ...
    def question(self) -> list[SummaryRow]: ...
    def summary(self) -> Summary: ...
    def pictures(self) -> list[str]: ...
    def members(self) -> Mapping[str, Reported]: ...


class _Line(NamedTuple):
    """A row of a summary. It has several `cells` where it was lined up with its neighbours."""

    label: str
    cells: list[str]


def page(
    result: Reported,
    tables: Mapping[str, Table],
    saved: Collection[str] = (),
    *,
    with_pictures: bool = True,
) -> bytes:
    """`saved` names the files and folders that will lie beside the page, which it links to."""
    summary, members = result.summary(), result.members()
    drawn, undrawn = pictures.draw(result, result.pictures(), with_pictures)
    template, style, script = _template()
    text: str = template.render(
        title=summary.title,
        question=_lines(result.question()),
        tiles=verdict.tiles(result.to_dict()),
        summary=_lines(summary.rows),
        notices=summary.notices[:_MOST_NOTICES],
        more_notices=max(len(summary.notices) - _MOST_NOTICES, 0),
        pictures=drawn,
        undrawn=undrawn,
        tables=excerpts.of(tables),
        members=[
            (name, (own := member.summary()).title, _lines(own.rows))
            for name, member in islice(members.items(), _MOST_MEMBERS)
        ],
        more_members=max(len(members) - _MOST_MEMBERS, 0),
        saved=saved,
        version=installed_version(),
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return text.encode()


def _lines(rows: Sequence[SummaryRow]) -> list[_Line]:
    """A terminal's columns are rows of one length, with runs of spaces in them."""
    lines = []
    for _, run in groupby(rows, key=lambda row: len(row[1])):
        alike = list(run)
        split = [re.split(" {2,}", text.strip()) for _, text in alike]
        is_aligned = len(alike) > 2 and len(split[0]) > 1 and len(set(map(len, split))) == 1
        for (label, text), cells in zip(alike, split, strict=True):
            lines.append(_Line(label, cells if is_aligned else [text]))
    return lines


def _shown(value: Any) -> Any:
    """Every value passes through here before it is escaped. Markup is ours, and stays."""
    if not isinstance(value, str) or hasattr(value, "__html__"):
        return value
    text = excerpts.shortened(value, _LONGEST_TEXT)
    return text if text.isprintable() else printable(text)


@cache
def _template() -> tuple[Any, str, str]:
    """With its style sheet and its script."""
    import jinja2

    html, style, script = (
        (files(__name__) / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    environment = jinja2.Environment(
        autoescape=True,
        finalize=_shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.from_string(html), style, script
