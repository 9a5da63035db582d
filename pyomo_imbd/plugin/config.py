"""The plug-in's declared options."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import Bool, ConfigValue, NonNegativeFloat, NonNegativeInt
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_imbd.interrupts import checked_reaction

# Each one's default, domain and description. `Options` checks what has no domain here.
METHOD: dict[str, tuple[Any, Any, str]] = {
    "k_adj": (0.1, NonNegativeFloat, "The weight that holds settings near their priors."),
    "rounding": ("guided", None, "guided, sensitivity, nearest, or a function of the relaxation."),
    "relaxed": (False, Bool, "Stop after Stage I, with every discrete variable continuous."),
    "max_moves": (None, NonNegativeInt, "How many variables may leave their priors."),
    "gap": (None, NonNegativeFloat, "The share of the relaxed cost at which the search may end."),
    "start": (None, None, "flat, case (the variables' values), or None for the last solution."),
    "no_stage1": (False, Bool, "Solve the relaxed problem directly."),
    "no_stage2": (False, Bool, "Solve the rounded problem directly."),
    "solver": ("cyipopt", None, "cyipopt, pounce, or a Pyomo NLP solver or its name."),
    "corrector": (None, Bool, "Take Newton steps first; by default for cyipopt with no options."),
    "callback": (None, None, "A function that is called with each sub-problem's step."),
}
_PLUGIN: dict[str, tuple[Any, Any, str]] = {
    "rel_gap": (None, NonNegativeFloat, "Pyomo's name for gap."),
    "warmstart": (False, Bool, "Start from the variables' values, unless start says otherwise."),
    "on_interrupt": ("warn", checked_reaction, "After Ctrl-C: warn, raise or return."),
    "solver_tee": (False, Bool, "Show the NLP solver's own log."),
}


class ImbdConfig(SolverConfig):
    """Pyomo's common options, and the method's."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        for name, (default, domain, description) in (METHOD | _PLUGIN).items():
            self.declare(name, ConfigValue(default, domain, description))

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
