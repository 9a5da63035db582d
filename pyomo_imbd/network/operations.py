"""How often a device operates, over a sequence of its settings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.network.devices import Device

_SAME_SETTING = 1e-9


def operations(device: Device, settings: Sequence[float]) -> NDArray[np.intp]:
    """In each period: a transformer's steps, or 1 for any change of a shunt or a continuous device.

    The first period counts from the available setting that is nearest to the case's own.
    """
    path = np.array([device.home, *settings])
    if device.kind == "shunt" or device.settings.continuous:
        return (abs(np.diff(path)) > _SAME_SETTING).astype(np.intp)
    values = device.settings.values
    return abs(np.diff(np.interp(path, values, range(len(values))).round())).astype(np.intp)
