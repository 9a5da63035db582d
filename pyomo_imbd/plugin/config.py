"""The plug-in's declared options."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import Bool, ConfigValue, NonNegativeFloat, NonNegativeInt, PositiveInt
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_imbd.options import Bounding, Options, Reporting, kinds

# Pyomo's domains also read text, as its options strings need. `Options` checks the other kinds.
_DOMAINS = {
    kinds.SWITCH: Bool,
    kinds.AMOUNT: NonNegativeFloat,
    kinds.SHARE: NonNegativeFloat,
    kinds.SECONDS: NonNegativeFloat,
    kinds.TOLERANCE: NonNegativeFloat,
    kinds.COUNT: NonNegativeInt,
    kinds.POSITIVE_COUNT: PositiveInt,
}
# Pyomo declares these for every solver. Its `tee` is our own log, and ours is `solver_tee`.
_COMMON = "solver_options", "time_limit", "tee"
_METHOD = {name: option for name, option in Options.declared().items() if name not in _COMMON}
_TEE, _ON_INTERRUPT = Options.declared()["tee"], Reporting.declared()["on_interrupt"]
_BOUND = Bounding.declared()["bound"]

# Each one's default, domain and description.
_DECLARED: dict[str, tuple[Any, Any, str]] = {
    **{name: (o.default, _DOMAINS.get(o.kind), o.description) for name, o in _METHOD.items()},
    "rel_gap": (None, NonNegativeFloat, "Pyomo's name for gap."),
    "warmstart": (False, Bool, "Start from the variables' values, unless start says otherwise."),
    "on_interrupt": (_ON_INTERRUPT.default, _ON_INTERRUPT.checked, _ON_INTERRUPT.description),
    "bound": (None, _BOUND.checked, f"{_BOUND.description} For a model from build_model."),
    "solver_tee": (_TEE.default, Bool, _TEE.description),
}


class ImbdConfig(SolverConfig):
    """Pyomo's common options, and the method's."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        for name, (default, domain, description) in _DECLARED.items():
            self.declare(name, ConfigValue(default, domain, description))

    def method_keywords(self) -> dict[str, Any]:
        """Those of `Homotopy`."""
        return {name: self[name] for name in _METHOD} | {
            "solver_options": self.solver_options.value(),
            "time_limit": self.time_limit,
            "tee": self.solver_tee,
        }

    def updated(self, keywords: dict[str, Any]) -> ImbdConfig:
        """A copy for one solve.

        A declared name among the `solver_options` is ours, since that is where the legacy
        interface keeps its `options`. The others are the NLP solver's.
        """
        config = self(preserve_implicit=True)
        if config.rel_gap is not None:
            config.gap = config.rel_gap
        standing = config.solver_options.value()
        config.solver_options.reset()
        for name in list(config.solver_options):
            del config.solver_options[name]
        config._take(standing)
        config._take(keywords.get("solver_options") or {})
        for name, setting in keywords.items():
            if name not in config:
                raise ValueError(f"imbd has no option {name!r}; it has {', '.join(config)}")
            if name != "solver_options":
                config._take({name: setting})
        if config.warmstart and config.start is None:
            config.start = "case"
        return config

    def _take(self, options: Any) -> None:
        for name, setting in options.items():
            if name == "solver_options":
                self._take(setting)
            elif name in ("gap", "rel_gap"):
                self.gap = self.rel_gap = setting
            else:
                (self if name in self else self.solver_options)[name] = setting
