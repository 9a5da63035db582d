"""A study's keywords, checked before any work is done."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from pyomo.common.gc_manager import PauseGC

from pyomo_imbd.common import interrupts
from pyomo_imbd.common.steps import Step
from pyomo_imbd.engine import Engine, Stopper
from pyomo_imbd.network.violations import Violation
from pyomo_imbd.options import Options, Posing, Reading, Reporting
from pyomo_imbd.options.keywords import Keywords
from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.progress import Progress
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.schedule import Schedule
from pyomo_imbd.results.storage import as_call

Delivered = TypeVar("Delivered", Result, BlockResults, Schedule)


@dataclass(frozen=True)
class Request:
    """`start` is a result to start from. Time limits and `seconds` count from `began`.

    `formulation` is the one that was given, or else the method's own. Where `breakable` is
    given, only those limits are soft.
    """

    reading: Reading
    posing: Posing
    method: Options
    reporting: Reporting
    start: Result | None
    began: float
    formulation: str
    breakable: Sequence[Violation] | None = None
    asked: str = ""

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def deliver(self, result: Delivered) -> Delivered:
        """Save it, before a Ctrl-C that ended the run is heeded."""
        result.asked = self.asked
        for each in result.values() if isinstance(result, BlockResults) else [result]:
            if isinstance(each, Result):
                each.keep_bands = self.reporting.keep_bands
        if self.reporting.out is not None:
            result.save(self.reporting.out)
        if result.stopped == "interrupt":
            interrupts.react(self.reporting.on_interrupt, result.objective is not None)
        return result

    def stopper(self) -> Stopper:
        return Stopper(self.method.time_limit, self.began)

    def engine(self, m: Any, *, falls_back: bool = True) -> Engine:
        return Engine(m, self.method, self.stopper(), falls_back=falls_back)


@contextmanager
def requested(study: str, accepted: Keywords, keywords: Mapping[str, Any]) -> Iterator[Request]:
    """The request, with its progress on show until the block ends.

    A study takes a group of its own from the same keywords, with `Group.among`.
    """
    began = time.perf_counter()
    accepted.refuse_others(study, keywords)
    start = keywords["start"] if isinstance(keywords.get("start"), Result) else None
    reporting = Reporting.among(keywords)
    method = Options.among(keywords if start is None else {**keywords, "start": "case"})
    Engine.check_solver(method)
    reading, posing = Reading.among(keywords), Posing.among(keywords)
    is_papers = method.paper and "formulation" not in keywords
    formulation = "iv" if is_papers else posing.formulation
    with ExitStack() as stack:
        if reporting.progress:
            method = _shown_on(stack.enter_context(closing(Progress())), method)
        stack.enter_context(PauseGC())
        asked = as_call(study, keywords)
        yield Request(reading, posing, method, reporting, start, began, formulation, asked=asked)


def _shown_on(display: Progress, method: Options) -> Options:
    def report(step: Step) -> None:
        display(step)
        if method.callback is not None:
            method.callback(step)

    return replace(method, callback=report)
