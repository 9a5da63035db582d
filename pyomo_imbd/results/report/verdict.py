"""The few figures that open a page, each marked as good, doubtful or bad."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from pyomo_imbd.common.text import NOT_THE_NETWORK, counted, money
from pyomo_imbd.results.bound import percent_at_most

Tone = Literal["good", "doubtful", "bad", "plain"]
_STATUS_TONES: dict[str, Tone] = {"solved": "good", "infeasible": "bad", "failed": "bad"}
_COMPARED = {
    "cost": "Cost",
    "losses": "Losses",
    "violations": "Violations",
    "insecure_outages": "Insecure outages",
    "unsolved_outages": "Unsolved outages",
}


class Tile(NamedTuple):
    label: str
    value: str
    remark: str = ""
    tone: Tone = "plain"


def tiles(figures: Mapping[str, Any]) -> list[Tile]:
    """From those keys of `--json` that the result has."""
    kinds = _status, _gap, _limits, _outages, _losses, _changes
    return [tile for kind in kinds for tile in kind(figures)]


def _status(figures: Mapping[str, Any]) -> Iterator[Tile]:
    if (status := figures.get("status")) is None:
        return
    doubts = [f"stopped: {figures['stopped']}"] if figures.get("stopped") else []
    doubts += [NOT_THE_NETWORK] if figures.get("matches_network") is False else []
    tone = _STATUS_TONES.get(status, "doubtful")
    tone = "doubtful" if doubts and tone == "good" else tone
    yield Tile("Status", status.capitalize(), "; ".join(doubts), tone)


def _gap(figures: Mapping[str, Any]) -> Iterator[Tile]:
    if (gap := figures.get("certified_gap")) is not None:
        remark = f"no solution is below {money(figures['lower_bound'])}"
        yield Tile("Proved gap", percent_at_most(gap), remark)


def _limits(figures: Mapping[str, Any]) -> Iterator[Tile]:
    """An empty list says nothing where no point of the network was checked."""
    is_checked = figures.get("objective") is not None and figures.get("matches_network", True)
    if is_checked and "violations" in figures:
        count = len(figures["violations"])
        remark = "in the intact grid" if figures.get("security") else ""
        yield Tile("Violations", f"{count:,}" if count else "None", remark, _good_unless(count))


def _outages(figures: Mapping[str, Any]) -> Iterator[Tile]:
    if security := figures.get("security"):
        failing = len(security["insecure"]) + len(security["unsolved"])
        named = {key: len(labels) for key, labels in security.items() if isinstance(labels, list)}
        remark = ", ".join(f"{count:,} {key}" for key, count in named.items() if count)
        value = f"{failing:,} of {security['contingencies']:,}"
        # Whatever else the study lists, such as outages that it left out, is not plainly secure.
        tone = "doubtful" if remark and not failing else _good_unless(failing)
        remark = remark or f"{counted(security['contingencies'], 'outage')}, all secure"
        yield Tile("Outages that fail", value, remark, tone)


def _losses(figures: Mapping[str, Any]) -> Iterator[Tile]:
    for key, unit in (("losses_mw", "MW"), ("losses_mwh", "MWh")):
        if isinstance(losses := figures.get(key), float):
            yield Tile("Losses", f"{_brief(losses)} {unit}")


def _changes(figures: Mapping[str, Any]) -> Iterator[Tile]:
    """Of a comparison. Less is better in each."""
    for row in figures.get("figures", ()):
        if (label := _COMPARED.get(row["figure"])) and (change := row["change"]) is not None:
            before, after = _brief(row["before"]), _brief(row["after"])
            if before == after:
                yield Tile(label, "The same", f"{after} {row['unit']}")
            else:
                value = f"{'+' * (change > 0)}{_brief(change)} {row['unit']}"
                yield Tile(label, value, f"from {before} to {after}", _good_unless(change > 0))


def _brief(number: float) -> str:
    if isinstance(number, int):
        return f"{number:,}"
    return f"{number:,.1f}" if abs(number) >= 10 else f"{number:.3g}"


def _good_unless(count: int) -> Tone:
    return "bad" if count else "good"
