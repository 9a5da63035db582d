"""What a solve found, before it is laid out in tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from pyomo_imbd.common.steps import Step
    from pyomo_imbd.network import Network, State
    from pyomo_imbd.network.faults import Finding
    from pyomo_imbd.network.objectives import Minimised
    from pyomo_imbd.network.physics import Complexes
    from pyomo_imbd.results.outages import OutageResult
    from pyomo_imbd.results.security import Securing

Status = Literal["solved", "relaxed", "violating", "infeasible", "failed"]
VERIFIED = "solved", "relaxed", "violating"
OTHER_EQUATIONS = "The model's equations are not its network's: "


@dataclass(frozen=True)
class Solution:
    """`network` is the problem as it was posed; its stored settings are the priors.

    `state` is verified where the status is one of `VERIFIED`. Otherwise it is the least
    violating point that was found, or None. `prices` are each bus's marginal cost per hour of a
    per-unit load: real in the real part, reactive in the imaginary part.

    A `power_flow` is `solved` whatever limits it breaks. The devices' bands are limits there, and
    with `bands`. With `soft`, they, the ratings and the voltage limits may break.
    `outages` is None where no contingencies were studied. Only a secure dispatch has `securing`.
    `before` is the power flow that a volt/var study began with.

    Only a custom model has these three fields. `difference` says how its point fails in the
    network, and `model_objective` is its objective where that is not the network's cost. Where
    the cost is not even a part of it, `marginals` stand in for `prices`, in the objective's unit.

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
    power_flow: bool = False
    newton_steps: int = 0
    bands: bool = False
    soft: bool = False
    minimised: Minimised = "cost"
    outages: Sequence[OutageResult] | None = None
    securing: Securing | None = None
    before: State | None = None
