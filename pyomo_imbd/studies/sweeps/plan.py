"""The solves that a sweep asks for, checked and read before any of them starts."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.network import Network
from pyomo_imbd.options import READ, Reporting
from pyomo_imbd.results.encoding import encode
from pyomo_imbd.results.result import Result
from pyomo_imbd.version import installed_version

_PLAIN_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,59}")
_FOR_ONE_SOLVE = ("callback", *Reporting.declared())


@dataclass(frozen=True, eq=False)
class Job:
    scenario: str | None
    network: Network
    options: dict[str, Any]

    @property
    def k_adj(self) -> float | None:
        return self.options.get("k_adj")

    @property
    def folder(self) -> str:
        """A name that is safe, and this job's alone, on any file system."""
        parts = [] if self.k_adj is None else [f"k_adj_{self.k_adj!r}"]
        if self.scenario is not None:
            name = self.scenario
            if not _PLAIN_NAME.fullmatch(name):
                name = f"{re.sub(r'[^A-Za-z0-9]+', '_', name)[:40]}.{_digest(name)[:8]}"
            parts.insert(0, f"scenario_{name}")
        return ",".join(parts)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for the same network, options and version of this package."""
        problem = self.network.replace(name="", notices=())
        return _digest([installed_version(), encode(problem), self.options])


def plan(
    case: Any,
    k_adj: float | Iterable[float] | None,
    scenarios: Mapping[Any, Any] | None,
    options: dict[str, Any],
) -> list[Job]:
    if k_adj is None and scenarios is None:
        raise InputError("a sweep needs values of k_adj, scenarios, or both")
    weights = [{}] if k_adj is None else [{"k_adj": k} for k in _checked_weights(k_adj)]
    reader, jobs = _Reader(), []
    for name, own in _checked_scenarios(scenarios).items():
        if "k_adj" in own:
            if k_adj is not None:
                raise InputError(f"k_adj is given both for the sweep and in scenario {name!r}")
            own = own | {"k_adj": _checked_weights([own["k_adj"]])[0]}
        network, rest = reader.read({"case": case, **options, **own})
        jobs += [Job(name, network, rest | weight) for weight in weights]
    return jobs


def _checked_weights(given: Any) -> list[float]:
    values = [given] if isinstance(given, Real | str) else list(given)
    if not values:
        raise InputError("a sweep needs at least one value of k_adj")
    for value in values:
        if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise InputError(f"k_adj must be a finite number of 0 or more, not {value!r}")
    return list(dict.fromkeys(float(value) + 0.0 for value in values))


def _checked_scenarios(given: Mapping[Any, Any] | None) -> dict[str | None, dict[str, Any]]:
    if given is None:
        return {None: {}}
    if not isinstance(given, Mapping) or not given:
        raise InputError("scenarios must map one or more names to a case or to options of solve")
    if len({str(name) for name in given}) < len(given):
        raise InputError("two scenarios have the same name")
    # PYPOWER and pandapower cases are dictionaries too.
    return {
        str(name): dict(what) if isinstance(what, Mapping) and "bus" not in what else {"case": what}
        for name, what in given.items()
    }


class _Reader:
    """Reads in this process, since workers may not see its files, and each case only once."""

    def __init__(self) -> None:
        self._networks: dict[Any, Network] = {}

    def read(self, options: dict[str, Any]) -> tuple[Network, dict[str, Any]]:
        """The network, and the options that are left for `solve`."""
        if options["case"] is None:
            raise InputError("a sweep needs a case, either its own or one in every scenario")
        for name in _FOR_ONE_SOLVE:
            if name in options:
                raise InputError(f"{name} is an option of a single solve, not of a sweep's runs")
        reading = {k: v for k, v in options.items() if k == "case" or k in READ.options}
        key = tuple((name, id(value)) for name, value in reading.items())
        if key not in self._networks:
            self._networks[key] = read(**reading)
        return self._networks[key], {k: v for k, v in options.items() if k not in reading}


def _digest(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, default=_stand_in)
    return hashlib.sha256(text.encode()).hexdigest()


def _stand_in(value: Any) -> Any:
    """What identifies an option that is not JSON. In doubt it differs, and the run is redone."""
    import cloudpickle

    if isinstance(value, Result):
        return encode(value.state)
    try:
        return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
    except Exception:
        return os.urandom(16).hex()
