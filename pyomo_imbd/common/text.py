"""Numbers, names and summaries as people read them."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import NamedTuple

SummaryRow = tuple[str, str]
NOT_THE_NETWORK = "the model's equations are not its network's"


def printable(text: str) -> str:
    """Names come from files, and must not steer the terminal that shows them."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def escaped(text: str) -> str:
    """For HTML in a notebook, where a pair of dollar signs would start mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def money(amount: float) -> str:
    return f"{amount:,.2f}" if abs(amount) >= 100 else f"{amount:.6g}"


def counted(number: int, noun: str) -> str:
    plural = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{number:,} {noun}{'' if number == 1 else plural}"


def stage_title(stage: str) -> str:
    return {"stage1": "Stage I", "stage2": "Stage II"}.get(stage, stage.capitalize())


class Summary(NamedTuple):
    """A title over labelled rows. Notices are for notebooks; a terminal gets them as they come."""

    title: str
    rows: Sequence[SummaryRow]
    notices: Sequence[str] = ()

    def text(self) -> str:
        width = max((len(label) for label, _ in self.rows), default=0)
        lines = [self.title, *(f"  {label:<{width}}  {text}" for label, text in self.rows)]
        return "\n".join(map(printable, lines))

    def html(self) -> str:
        def cell(tag: str, text: str) -> str:
            # Columns that are lined up with spaces stay so.
            aligned = "; white-space: pre; font-family: monospace" if "  " in text else ""
            return f'<{tag} style="text-align: left{aligned}">{escaped(text)}</{tag}>'

        rows = [*self.rows, *(("Notice", notice) for notice in self.notices)]
        body = "".join(f"<tr>{cell('th', label)}{cell('td', text)}</tr>" for label, text in rows)
        return f"<div>{cell('strong', self.title)}<table>{body}</table></div>"
