"""Available settings against brute force."""

import itertools
import math
import random

import numpy as np
import pytest

from pyomo_imbd import Bank, Control, InputError
from pyomo_imbd.network.settings import MAX_POSITIONS


def random_blocks(rng):
    sizes = (rng.choice([-1, 1, 1]) * rng.choice([0.05, 0.1, rng.random()]) for _ in range(4))
    return tuple((rng.randint(0, 4), size) for size in sizes)[: rng.randint(1, 4)]


def total(blocks, steps):
    return sum(on * size for on, (_, size) in zip(steps, blocks, strict=True))


def in_order(blocks, steps):
    """Reactors or capacitors, not both, and no block before those ahead of it are full."""
    signs = {size > 0 for on, (_, size) in zip(steps, blocks, strict=True) if on}
    return len(signs) <= 1 and all(
        steps[i] == blocks[i][0]
        for i, j in itertools.combinations(range(len(blocks)), 2)
        if steps[j] and blocks[i][1] * blocks[j][1] > 0
    )


@pytest.mark.parametrize("switching", ["any", "ordered"])
@pytest.mark.parametrize("seed", range(30))
def test_a_bank_offers_its_combinations_and_finds_the_nearest(seed, switching):
    rng = random.Random(seed)
    blocks = random_blocks(rng)
    ways = itertools.product(*(range(steps + 1) for steps, _ in blocks))
    ways = [way for way in ways if switching == "any" or in_order(blocks, way)]
    totals, bank = np.array([total(blocks, way) for way in ways]), Bank(blocks, switching)
    assert bank.values == pytest.approx(np.unique(totals.round(9)), abs=1e-9)
    for wanted in (rng.uniform(totals.min() - 0.2, totals.max() + 0.2) for _ in range(20)):
        assert abs(bank.nearest(wanted) - wanted) == pytest.approx(abs(totals - wanted).min())
        assert bank.steps(wanted) in ways
        assert total(blocks, bank.steps(wanted)) == pytest.approx(bank.nearest(wanted))


def test_a_bank_of_a_hundred_million_combinations_is_sampled_but_searched_exactly():
    rng = random.Random(0)
    blocks = tuple((9, rng.uniform(-0.1, 0.2)) for _ in range(8))
    bank = Bank(blocks)
    values = np.array(bank.values)
    assert len(values) < 5_000 and 0 in values
    assert all(bank.nearest(value) == pytest.approx(value, abs=1e-10) for value in values[::100])
    for _ in range(10):
        wanted = total(blocks, [rng.randint(0, 9) for _ in blocks])
        assert bank.nearest(wanted) == pytest.approx(wanted, abs=1e-10)


def test_continuous_settings_are_only_clipped():
    bank, control = Bank(((2, 0.1), (1, -0.3)), "continuous"), Control((-0.3, 0.2), continuous=True)
    for settings in (bank, control):
        assert [settings.nearest(value) for value in (-1, 0.123, 1)] == [-0.3, 0.123, 0.2]


@pytest.mark.parametrize("positions", [2, 5, 33])
def test_a_control_finds_its_nearest_position(positions):
    control, rng = Control.evenly(0.9, 1.1, positions), random.Random(positions)
    grid = [0.9 + 0.2 * k / (positions - 1) for k in range(positions)]
    for wanted in (rng.uniform(0.8, 1.2) for _ in range(50)):
        assert control.nearest(wanted) == pytest.approx(min(grid, key=lambda v: abs(v - wanted)))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Control(()), "positions"),
        (lambda: Control((1.0, 1.0)), "rise"),
        (lambda: Control((1.0, math.nan)), "finite"),
        (lambda: Control.evenly(1.1, 0.9, 3), "above the highest"),
        (lambda: Control.evenly(0.9, 1.1, MAX_POSITIONS + 1), "positions"),
        (lambda: Bank(((-1, 0.1),)), "steps"),
        (lambda: Bank(((99, 0.1),) * 8), "combinations"),
    ],
)
def test_impossible_settings_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


@pytest.mark.parametrize("values", [(1.0,), (0.5, 1.0), (-2.0, -1.0, 0.25, 0.5, 3.0)])
def test_a_control_finds_the_nearest_position_and_the_lower_of_two(values):
    for value in np.arange(-4, 4, 0.125).tolist():
        assert Control(values).position(value) == np.abs(np.array(values) - value).argmin()
