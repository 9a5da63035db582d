"""The example networks that ship with the package."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from pyomo_imbd.errors import InputError

if TYPE_CHECKING:
    from pyomo_imbd.network import Network

DEFAULT = "grid30"


def example(name: str = DEFAULT) -> Network:
    """`grid30`, a meshed network on three voltage levels, or `grid6`, small enough to enumerate.

    Both have tap changers, a phase shifter and switched shunts.
    """
    from pyomo_imbd.formats import read

    # The reader's notices are about data that other GO cases have and these do not.
    return read(example_folder(name)).replace(notices=())


def example_folder(name: str = DEFAULT) -> Path:
    package = Path(__file__).resolve().parent
    # A wheel has the data inside the package; a checkout has it next door.
    data = package / "data" if (package / "data").is_dir() else package.parent / "data"
    names = sorted(path.parent.name for path in data.glob("*/case.raw"))
    if name not in names:
        raise InputError(f"there is no example {name!r}; choose from {', '.join(names)}")
    return data / name
