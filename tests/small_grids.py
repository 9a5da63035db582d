"""Three buses in a row, whose power flow a few lines of phasors give without the package."""

import numpy as np

import pyomo_imbd as imbd
from pyomo_imbd.network import Band

LINE = 0.005 + 0.05j
TWINS = 0.006 + 0.08j, 0.001 + 0.08j
TAPS = tuple(np.linspace(0.9, 1.1, 17).tolist())
LOAD = 0.66 + 0.21j


def feeder(twins=TWINS[:1], band=None, rating=np.inf, limits=(0.95, 1.05), current=0.0, unit=()):
    """A generator at bus 1, a line to bus 2, and tapped transformers to the load at bus 3."""
    control = imbd.Control(TAPS, band=band and Band(*band, bus=3))
    transformers = [
        imbd.Branch(2, 3, z.real, z.imag, id=str(k), tap_changer=control)
        for k, z in enumerate(twins, 1)
    ]
    own = {"p": 0.66, "voltage_set_point": 1.0, "cost": imbd.Polynomial((0.0, 100.0)), **dict(unit)}
    return imbd.Network(
        [imbd.Bus(number, *limits, reference=number == 1) for number in (1, 2, 3)],
        [imbd.Branch(1, 2, LINE.real, LINE.imag, rating=rating), *transformers],
        [imbd.Generator(1, **own)],
        [imbd.Load(3, LOAD.real - current, LOAD.imag, p_current=current)],
    )


def phasors(v3, taps, twins=TWINS[:1], current=0.0):
    """Back from the load's voltage: the three magnitudes, the losses in MW, and the power sent."""
    load = LOAD + current * (v3 - 1)
    drawn = np.conj(load / v3)
    pairs = list(zip(taps, twins, strict=True))
    v2 = (drawn + v3 * sum(1 / z for _, z in pairs)) / sum(1 / (t * z) for t, z in pairs)
    sent = sum((v2 / t - v3) / (t * z) for t, z in pairs)
    v1 = v2 + LINE * sent
    power = v1 * np.conj(sent)
    return np.array([abs(v1), abs(v2), v3]), 100 * (power - load).real, power


def least_losses(choices, allowed=(0.95, 1.05), **grid):
    """By enumeration of the taps and a fine scan of bus 3's voltage within what is `allowed`."""
    best = np.inf
    for taps in choices:
        voltages, losses, _ = phasors(np.linspace(*allowed, 20_001), taps, **grid)
        holds = ((voltages >= 0.95) & (voltages <= 1.05)).all(axis=0)
        best = min(best, losses[holds].min(initial=np.inf))
    return best
