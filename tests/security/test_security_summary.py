from dataclasses import replace

import pyomo_imbd as imbd
from pyomo_imbd.results.security import Securing
from pyomo_imbd.results.solution import Solution

SOLUTION = Solution("solved", "", imbd.Network([imbd.Bus(1)]))


def line(cost, plain, **fields):
    return next(Securing(cost, plain, 1, 1).rows(replace(SOLUTION, **fields)))[1]


def test_the_cost_of_security_has_the_objectives_unit_and_a_percentage_only_of_something():
    assert line(5, 100) == "5 per hour (5.00 %)"
    assert line(5, 1e-7, minimised="losses") == "5 MW of losses"
    assert line(0.002, 1e-9, model_objective=0.002) == "0.002 in the model's objective"
