"""The solves that a sweep asks for, checked and read before any of them starts."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

from pyomo_imbd.common.version import installed_version
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.formats.switchable import read_switchable
from pyomo_imbd.network import Network
from pyomo_imbd.options import READ, SOLVE, Reading, Reporting, Starts
from pyomo_imbd.results.encoding import encode
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.sweep import run_folder

if TYPE_CHECKING:
    from pyomo_imbd.studies.sweeps.models import ModelFactory

_FOR_ONE_SOLVE = ("callback", *Reporting.declared())


@dataclass(frozen=True, eq=False)
class Job:
    """`start` numbers the random starts from 1. It is 0 for the usual one, or None without any."""

    scenario: str | None
    subject: Network | ModelFactory
    options: dict[str, Any]
    start: int | None = None
    seed: tuple[int, int] | None = None

    @property
    def networks(self) -> list[Network]:
        subject = self.subject
        return [subject] if isinstance(subject, Network) else list(subject.networks.values())

    @property
    def k_adj(self) -> float | None:
        return self.options.get("k_adj")

    @property
    def folder(self) -> str:
        return run_folder(self.scenario, self.k_adj, self.start)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for the same network or model, options, start and version of this package."""
        problems = [encode(network.replace(name="", notices=())) for network in self.networks]
        if not isinstance(self.subject, Network):
            problems.append(self.subject.digest)
        return _digest([installed_version(), *problems, self.options, *(self.seed or ())])


def plan(
    case: Any,
    k_adj: float | Iterable[float] | None,
    scenarios: Mapping[Any, Any] | None,
    starts: Starts,
    options: dict[str, Any],
    saved: bool,
) -> list[Job]:
    if k_adj is None and scenarios is None and starts.starts is None:
        raise InputError("a sweep needs values of k_adj, scenarios or starts")
    weights = [{}] if k_adj is None else [{"k_adj": k} for k in _checked_weights(k_adj)]
    reader, jobs = _Reader(saved), []
    for name, own in _checked_scenarios(scenarios).items():
        if "k_adj" in own:
            if k_adj is not None:
                raise InputError(f"k_adj is given both for the sweep and in scenario {name!r}")
            own = own | {"k_adj": _checked_weights([own["k_adj"]])[0]}
        subject, rest = reader.read({"case": case, **options, **own})
        usual = None if starts.starts is None else 0
        jobs += [Job(name, subject, rest | weight, usual) for weight in weights]
        # k_adj only shapes Stage I, which a random start leaves out.
        jobs += [
            Job(name, subject, rest | weights[0], start, (int(starts.seed), start))
            for start in range(1, (starts.starts or 0) + 1)
        ]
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

    def __init__(self, saved: bool) -> None:
        self._saved = saved
        self._subjects: dict[Any, Network | ModelFactory] = {}

    def read(self, options: dict[str, Any]) -> tuple[Network | ModelFactory, dict[str, Any]]:
        """The network or model, and the options that are left for `solve`."""
        if options["case"] is None:
            raise InputError("a sweep needs a case, either its own or one in every scenario")
        for name in _FOR_ONE_SOLVE:
            if name in options:
                raise InputError(f"{name} is an option of a single solve, not of a sweep's runs")
        case, rest = options["case"], {k: v for k, v in options.items() if k != "case"}
        arguments = {}
        if _is_builder(case):
            from pyomo_imbd.studies.sweeps.models import arguments_of

            arguments = {name: rest.pop(name) for name in arguments_of(case, rest, SOLVE.options)}
        reading = {name: rest.pop(name) for name in READ.options if name in rest}
        key = id(case), *((name, id(value)) for name, value in (arguments | reading).items())
        if key not in self._subjects:
            self._subjects[key] = self._subject(case, arguments, reading)
        subject = self._subjects[key]
        if isinstance(subject, Network) and "switchable" in rest:
            rest["switchable"] = read_switchable(rest["switchable"], subject)
        return subject, rest

    def _subject(
        self, case: Any, arguments: dict[str, Any], reading: dict[str, Any]
    ) -> Network | ModelFactory:
        builder = partial(case, **arguments) if _is_builder(case) else None
        case = builder() if builder else case
        if case is None:
            raise InputError("the function that a sweep is given must return its model")
        if not _is_model(case):
            return read(case, **reading)
        if Reading(**reading).changed():
            raise InputError(f"a model's problem is already posed, so it takes no {min(reading)}")
        from pyomo_imbd.studies.sweeps.models import ModelFactory

        return ModelFactory(case, builder, self._saved)


def _is_model(case: Any) -> bool:
    """Without importing Pyomo, which a sweep of cases leaves to its workers."""
    return hasattr(type(case), "block_data_objects")


def _is_builder(case: Any) -> bool:
    return callable(case) and not _is_model(case)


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
