"""Declared options as flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from pyomo_imbd.options import Workers, kinds
from pyomo_imbd.options.keywords import Keywords, Option


def add_options(parser: argparse.ArgumentParser, keywords: Keywords) -> None:
    """A flag for each option that has one, under its section's heading."""
    flagged = [option for option in keywords.options.values() if option.flag]
    sections: dict[str | None, Any] = {"": parser}
    for option in flagged:
        if option.section not in sections:
            sections[option.section] = parser.add_argument_group(option.section)
    places = [option for option in flagged if option.name in Workers.declared()]
    one_place = parser.add_mutually_exclusive_group() if places else None
    for option in flagged:
        section: Any = one_place if option in places else sections[option.section]
        flag = option.flag if isinstance(option.flag, str) else f"--{option.name.replace('_', '-')}"
        section.add_argument(flag, dest=option.name, **_settings(option))


def argument_type(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """argparse shows the cause only of its own kind of error."""

    def parsed(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parsed


def _settings(option: Option) -> dict[str, Any]:
    kind, text = option.kind, option.help.replace("%", "%%")
    if kind is kinds.SWITCH and option.default:
        return {"action": argparse.BooleanOptionalAction, "help": f"{text} (default: on)"}
    if kind is kinds.SWITCH:
        return {"action": "store_true", "help": text}
    if kind is kinds.SETTINGS:
        text += "; may be repeated"
    return {
        "action": _Merge if kind is kinds.SETTINGS else "store",
        "type": argument_type(kind.parse),
        "choices": kind.choices,
        "metavar": option.metavar or kind.metavar,
        "help": text if option.default is None else f"{text} (default: {option.default})",
    }


class _Merge(argparse.Action):
    def __call__(self, _: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, getattr(namespace, self.dest, {}) | values)
