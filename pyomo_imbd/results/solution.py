"""What a solve found, before it is laid out in tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar

from pyomo_imbd.common.steps import Step
from pyomo_imbd.common.text import NOT_THE_NETWORK, SummaryRow, money
from pyomo_imbd.network import Network, State, verification
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.objectives import IN_MEGAWATTS, Minimised, objective_at
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.results.table import Table

Status = Literal["solved", "relaxed", "violating", "infeasible", "failed"]
VERIFIED = "solved", "relaxed", "violating"
OTHER_EQUATIONS = "The model's equations are not its network's: "

AnyPart = TypeVar("AnyPart", bound="Part")


class Part:
    """What only one study adds to a `Solution`: a frozen dataclass, listed in `encoding.PARTS`.

    `key` is its name in `result.json`, and `records` are the dataclasses that it holds.
    `pictures` name functions of `imbd.plot`.
    """

    key: ClassVar[str]
    records: ClassVar[tuple[type, ...]] = ()
    pictures: ClassVar[tuple[str, ...]] = ()

    def figures(self, solution: Solution) -> dict[str, Any]:
        """Further keys of `--json`."""
        return {}

    def overview(self, solution: Solution) -> Iterable[SummaryRow]:
        """Rows that open the summary, in place of the cost and the operating point."""
        return ()

    def rows(self, solution: Solution) -> Iterable[SummaryRow]:
        """Rows of the summary that follow the violations."""
        return ()

    def tables(self, solution: Solution) -> dict[str, Table]:
        return {}

    def stored(self) -> dict[str, Any]:
        """Its entries among the solution's in `result.json`."""
        return {self.key: self}

    @classmethod
    def restored(cls, entries: dict[str, Any]) -> Part | None:
        """Takes what `stored` gave out of `entries`. None where they have no such part."""
        return entries.pop(cls.key, None)


@dataclass(frozen=True)
class PowerFlow(Part):
    """Nothing was optimised, so the status is `solved` whatever limits or bands are broken."""

    key = "power_flow"
    newton_steps: int = 0

    def stored(self) -> dict[str, Any]:
        return {self.key: True, "newton_steps": self.newton_steps}

    @classmethod
    def restored(cls, entries: dict[str, Any]) -> Part | None:
        steps = entries.pop("newton_steps", 0)
        return cls(steps) if entries.pop(cls.key, False) else None


@dataclass(frozen=True)
class Solution:
    """`network` is the problem as it was posed; its stored settings are the priors.

    `state` is verified where the status is one of `VERIFIED`. Otherwise it is the least
    violating point that was found, or None. `prices` are each bus's marginal cost per hour of a
    per-unit load: real in the real part, reactive in the imaginary part. `rating_prices` are what
    one more per unit of each branch's rating would save. `relaxed_value` is the relaxed objective
    where `relaxed_state` does not tell it, since units were partly on.

    With `bands`, the devices' bands are limits. With `soft`, they, the ratings and the voltage
    limits may break. Where the objective is not money, `marginals` stand in for `prices`.

    Any study may be given a user's model. `difference` then says how its point fails in the
    network, and `model_objective` is its objective where that is not the network's cost.
    What only one study has is among the `parts`.

    A new field needs a default, which the results of earlier releases then load with.
    """

    status: Status
    message: str
    network: Network
    state: State | None = None
    relaxed_state: State | None = None
    prices: Complexes | None = None
    path: Sequence[Step] = ()
    diagnosis: Sequence[Finding] = ()
    notices: Sequence[str] = ()
    seconds: float = 0.0
    optimality_error: float | None = None
    stopped: str | None = None
    difference: str = ""
    model_objective: float | None = None
    marginals: Complexes | None = None
    bands: bool = False
    soft: bool = False
    minimised: Minimised = "cost"
    parts: tuple[Part, ...] = ()
    rating_prices: Floats | None = None
    relaxed_value: float | None = None

    def part(self, kind: type[AnyPart]) -> AnyPart | None:
        return next((part for part in self.parts if isinstance(part, kind)), None)

    def with_parts(self, *parts: Part) -> Solution:
        """Each takes the place of any earlier one of its kind."""
        by_key = {part.key: part for part in (*self.parts, *parts)}
        return replace(self, parts=tuple(by_key.values()))

    @property
    def is_power_flow(self) -> bool:
        return self.part(PowerFlow) is not None

    @property
    def verified_state(self) -> State | None:
        """The state where it is a solution. The best point of a failed run is not one."""
        return self.state if self.status in VERIFIED else None

    @cached_property
    def objective(self) -> float | None:
        """Cost per hour, or the losses or the redispatch in MW where they were minimised."""
        state = self.verified_state
        return None if state is None else objective_at(self.network, state, self.minimised)

    @cached_property
    def relaxed_objective(self) -> float | None:
        """The same after Stage I, with every setting continuous."""
        if self.relaxed_value is not None:
            return self.relaxed_value
        if self.relaxed_state is None:
            return self.objective if self.status == "relaxed" else None
        return objective_at(self.network, self.relaxed_state, self.minimised)

    @cached_property
    def max_violation(self) -> float | None:
        return None if self.state is None else verification.max_violation(self.network, self.state)

    @property
    def iterations(self) -> int:
        flow = self.part(PowerFlow)
        return flow.newton_steps if flow else sum(int(step.iterations) for step in self.path)

    @property
    def matches_network(self) -> bool | None:
        return None if self.verified_state is None else not self.difference

    @property
    def verdict(self) -> str:
        """The status, with what must be said wherever it is shown."""
        return self.status + (f" ({NOT_THE_NETWORK})" if self.matches_network is False else "")

    def with_unit(self, objective: float) -> str:
        unit = f"MW of {self.minimised}" if self.minimised in IN_MEGAWATTS else "per hour"
        return f"{money(objective)} {unit}"
