"""Problems of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981).

Each function gives the objective and then the constraints. The numbers, the starts and the optima
are the book's.
"""

from functools import partial
from math import pi, prod

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import cos, exp, log, sin, sqrt

from foreign_models import Problem

PROBLEMS = {}
ROOT2, ROOT3 = sqrt(2), sqrt(3)


def _build(statement, start, lower, upper):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)))
    for x, *bounds in np.broadcast(range(len(start)), lower, upper):
        model.x[x].bounds = bounds
    objective, *constraints = statement(*model.x.values())
    model.objective = pyo.Objective(expr=objective)
    model.constraints = pyo.ConstraintList(rule=constraints)
    return model


def problem(optimum, start, lower=None, upper=None):
    def register(statement):
        build = partial(_build, statement, start, lower, upper)
        PROBLEMS[statement.__name__] = Problem(build, optimum)

    return register


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


@problem(0, (-2, 1), (None, -1.5))
def hs1(a, b):
    return (rosenbrock(a, b),)


@problem(0.0504261879, (-2, 1), (None, 1.5))
def hs2(a, b):
    return (rosenbrock(a, b),)


@problem(0, (10, 1), (None, 0))
def hs3(a, b):
    return (b + 1e-5 * (b - a) ** 2,)


@problem(8 / 3, (1.125, 0.125), (1, 0))
def hs4(a, b):
    return ((a + 1) ** 3 / 3 + b,)


@problem(-ROOT3 / 2 - pi / 3, (0, 0), (-1.5, -3), (4, 3))
def hs5(a, b):
    return (sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,)


@problem(0, (-1.2, 1))
def hs6(a, b):
    return (1 - a) ** 2, 10 * (b - a**2) == 0


@problem(-ROOT3, (2, 2))
def hs7(a, b):
    return log(1 + a**2) - b, (1 + a**2) ** 2 + b**2 == 4


@problem(-1, (2, 1))
def hs8(a, b):
    """A constant objective."""
    return -1, a**2 + b**2 == 25, a * b == 9


@problem(-0.5, (0, 0))
def hs9(a, b):
    return sin(pi * a / 12) * cos(pi * b / 16), 4 * a == 3 * b


@problem(-1, (-10, 10))
def hs10(a, b):
    return a - b, 3 * a**2 - 2 * a * b + b**2 <= 1


@problem(-8.498464223, (4.9, 0.1))
def hs11(a, b):
    return (a - 5) ** 2 + b**2 - 25, b >= a**2


@problem(-30, (0, 0))
def hs12(a, b):
    return a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, 4 * a**2 + b**2 <= 25


@problem(1, (-2, -2), 0)
def hs13(a, b):
    """The optimum is at a cusp, where no multipliers exist."""
    return (a - 2) ** 2 + b**2, (1 - a) ** 3 >= b


@problem(9 - 2.875 * sqrt(7), (2, 2))
def hs14(a, b):
    return (a - 2) ** 2 + (b - 1) ** 2, a**2 / 4 + b**2 <= 1, a - 2 * b == -1


@problem(306.5, (-2, 1), None, (0.5, None))
def hs15(a, b):
    return rosenbrock(a, b), a * b >= 1, a + b**2 >= 0


@problem(0.25, (-2, 1), (-0.5, None), (0.5, 1))
def hs16(a, b):
    return rosenbrock(a, b), a + b**2 >= 0, a**2 + b >= 0


@problem(1, (-2, 1), (-0.5, None), (0.5, 1))
def hs17(a, b):
    return rosenbrock(a, b), b**2 >= a, a**2 >= b


@problem(5, (2, 2), (2, 0), 50)
def hs18(a, b):
    return 0.01 * a**2 + b**2, a * b >= 25, a**2 + b**2 >= 25


@problem(-6961.81381, (20.1, 5.84), (13, 0), 100)
def hs19(a, b):
    outside = (a - 5) ** 2 + (b - 5) ** 2 >= 100
    return (a - 10) ** 3 + (b - 20) ** 3, outside, (a - 6) ** 2 + (b - 5) ** 2 <= 82.81


@problem(81.5 - 25 * ROOT3, (-2, 1), (-0.5, None), (0.5, None))
def hs20(a, b):
    return rosenbrock(a, b), a + b**2 >= 0, a**2 + b >= 0, a**2 + b**2 >= 1


@problem(-99.96, (-1, -1), (2, -50), 50)
def hs21(a, b):
    return 0.01 * a**2 + b**2 - 100, 10 * a - b >= 10


@problem(2, (3, 1), -50, 50)
def hs23(a, b):
    square = a**2 + b**2
    return square, a + b >= 1, square >= 1, 9 * a**2 + b**2 >= 9, a**2 >= b, b**2 >= a


@problem(-1, (1, 0.5), 0)
def hs24(a, b):
    objective = ((a - 3) ** 2 - 9) * b**3 / (27 * ROOT3)
    return objective, a / ROOT3 >= b, (0, a + ROOT3 * b, 6)


@problem(0, (100, 12.5, 3), (0.1, 0, 0), (100, 25.6, 5))
def hs25(a, b, c):
    """The start is on a plateau."""
    samples = {i / 100: 25 + (-50 * log(i / 100)) ** (2 / 3) for i in range(1, 100)}
    return (sum((exp(-((u - b) ** c) / a) - share) ** 2 for share, u in samples.items()),)


@problem(0, (-2.6, 2, 2))
def hs26(a, b, c):
    return (a - b) ** 2 + (b - c) ** 4, (1 + b**2) * a + c**4 == 3


@problem(0.04, (2, 2, 2))
def hs27(a, b, c):
    return 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, a + c**2 == -1


@problem(-16 * ROOT2, (1, 1, 1))
def hs29(a, b, c):
    return -a * b * c, a**2 + 2 * b**2 + 4 * c**2 <= 48


@problem(1, (1, 1, 1), (1, -10, -10), 10)
def hs30(a, b, c):
    return a**2 + b**2 + c**2, a**2 + b**2 >= 1


@problem(1, (0.1, 0.7, 0.2), 0)
def hs32(a, b, c):
    return (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, 6 * b + 4 * c - a**3 >= 3, a + b + c == 1


@problem(ROOT2 - 6, (0, 0, 3), 0, (None, None, 5))
def hs33(a, b, c):
    return (a - 1) * (a - 2) * (a - 3) + c, c**2 >= a**2 + b**2, a**2 + b**2 + c**2 >= 4


@problem(-log(log(10)), (0, 1.05, 2.9), 0, (100, 100, 10))
def hs34(a, b, c):
    return -a, b >= exp(a), c >= exp(b)


@problem(-3456, (10, 10, 10), 0, 42)
def hs37(a, b, c):
    return -a * b * c, (0, a + 2 * b + 2 * c, 72)


@problem(0, (-3, -1, -3, -1), -10, 10)
def hs38(a, b, c, d):
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return (rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling,)


@problem(-1, (2, 2, 2, 2))
def hs39(a, b, c, d):
    return -a, b == a**3 + c**2, a**2 == b + d**2


@problem(-0.25, (0.8,) * 4)
def hs40(a, b, c, d):
    return -a * b * c * d, a**3 + b**2 == 1, a**2 * d == c, d**2 == b


@problem(-44, (0,) * 4)
def hs43(a, b, c, d):
    yield a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    yield a**2 + b**2 + c**2 + d**2 + a - b + c - d <= 8
    yield a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d <= 10
    yield 2 * a**2 + b**2 + c**2 + 2 * a - b - d <= 5


@problem(-15, (0,) * 4, 0)
def hs44(a, b, c, d):
    yield a - b - c - a * c + a * d + b * c - b * d
    yield from (a + 2 * b <= 8, 4 * a + b <= 12, 3 * a + 4 * b <= 12)
    yield from (2 * c + d <= 8, c + 2 * d <= 8, c + d <= 5)


@problem(1, (2,) * 5, 0, (1, 2, 3, 4, 5))
def hs45(*x):
    return (2 - prod(x) / 120,)


@problem(0, (ROOT2 / 2, 1.75, 0.5, 2, 2))
def hs46(a, b, c, d, e):
    """The Hessian is singular at the optimum."""
    objective = (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return objective, a**2 * d + sin(d - e) == 1, b + c**4 * d**2 == 2


@problem(19 / 3, (1, 2, 0, 0, 0, 2), 0, (1, None, None, 1, None, None))
def hs55(a, b, c, d, e, f):
    """The equations are linearly dependent."""
    yield a + 2 * b + 4 * e + exp(a * d)
    yield from (a + 2 * b + 5 * e == 6, a + b + c == 3, d + e + f == 2)
    yield from (a + d == 1, b + e == 2, c + f == 2)


@problem(-143.6461422, (0, 0, 0))
def hs61(a, b, c):
    """The Jacobian is singular at the start."""
    objective = 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c
    return objective, 3 * a - 2 * b**2 == 7, 4 * a - c**2 == 11


@problem(-26272.51448, (0.7, 0.2, 0.1), 0, 1)
def hs62(a, b, c):
    first = 255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
    second = 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03))
    third = 290 * log((c + 0.03) / (0.13 * c + 0.03))
    return -32.174 * (first + second + third), a + b + c == 1


@problem(961.7151721, (2, 2, 2), 0)
def hs63(a, b, c):
    objective = 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c
    return objective, 8 * a + 14 * b + 7 * c == 56, a**2 + b**2 + c**2 == 25


@problem(6299.842428, (1, 1, 1), 1e-5)
def hs64(a, b, c):
    objective = 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c
    return objective, 4 / a + 32 / b + 120 / c <= 1


@problem(0.9535288567, (-5, 5, 0), (-4.5, -4.5, -5), (4.5, 4.5, 5))
def hs65(a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, a**2 + b**2 + c**2 <= 48


@problem(17.0140173, (1, 5, 5, 1), 1, 5)
def hs71(a, b, c, d):
    return a * d * (a + b + c) + c, a * b * c * d >= 25, a**2 + b**2 + c**2 + d**2 == 40


@problem(727.67937, (1,) * 4, 0.001, (4e5, 3e5, 2e5, 1e5))
def hs72(a, b, c, d):
    yield 1 + a + b + c + d
    yield 4 / a + 2.25 / b + 1 / c + 0.25 / d <= 0.0401
    yield 0.16 / a + 0.36 / b + 0.64 / c + 0.64 / d <= 0.010085


@problem(29.894378, (1,) * 4, 0)
def hs73(a, b, c, d):
    spread = sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)
    yield 24.55 * a + 26.75 * b + 39 * c + 40.5 * d
    yield 2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d >= 5
    yield 12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 1.645 * spread >= 21
    yield a + b + c + d == 1


def _dispatch(widest, a, b, c, d):
    yield 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3
    yield -widest, d - c, widest
    yield 1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 == a
    yield 1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 == b
    yield 1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8 == 0


@problem(5126.4981, (0,) * 4, (0, 0, -0.55, -0.55), (1200, 1200, 0.55, 0.55))
def hs74(*x):
    return _dispatch(0.55, *x)


@problem(5174.4129, (0,) * 4, (0, 0, -0.48, -0.48), (1200, 1200, 0.48, 0.48))
def hs75(*x):
    return _dispatch(0.48, *x)


@problem(0.24150513, (2,) * 5)
def hs77(a, b, c, d, e):
    objective = (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return objective, a**2 * d + sin(d - e) == 2 * ROOT2, b + c**4 * d**2 == 8 + ROOT2


def _on_sphere(a, b, c, d, e):
    return a**2 + b**2 + c**2 + d**2 + e**2 == 10, b * c == 5 * d * e, a**3 + b**3 == -1


@problem(-2.91970041, (-2, 1.5, 2, -1, -1))
def hs78(*x):
    return prod(x), *_on_sphere(*x)


@problem(
    0.0539498478, (-2, 2, 2, -1, -1), (-2.3, -2.3, -3.2, -3.2, -3.2), (2.3, 2.3, 3.2, 3.2, 3.2)
)
def hs80(*x):
    return exp(prod(x)), *_on_sphere(*x)


@problem(-30665.53867, (78, 33, 27, 27, 27), (78, 33, 27, 27, 27), (102, 45, 45, 45, 45))
def hs83(a, b, c, d, e):
    yield 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    yield 0, 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e, 92
    yield 90, 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2, 110
    yield 20, 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d, 25


@problem(135.075961, (5.54, 4.4, 12.02, 11.82, 0.702, 0.852), 0)
def hs93(a, b, c, d, e, f):
    core, coil = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    yield (0.0204 + 0.0607 * e**2) * core + (0.0187 + 0.0437 * f**2) * coil
    yield 0.001 * a * b * c * d * e * f >= 2.07
    yield 0.00062 * e**2 * core + 0.00058 * f**2 * coil <= 1


@problem(-0.831079892e9, (0.5,) * 7, 0, 1.58)
def hs99(*angles):
    """The objective is near 1e9, and the equations near 1e5."""
    thrusts, spans = (50, 50, 75, 75, 75, 100, 100), (25, 25, 50, 50, 50, 90, 90)
    height = climb = speed = 0
    for angle, thrust, span in zip(angles, thrusts, spans, strict=True):
        lift = thrust * sin(angle) - 32
        height = height + span * climb + span**2 * lift / 2
        climb, speed = climb + span * lift, speed + span * thrust * cos(angle)
    return -(speed**2), height == 1e5, climb == 1e3


@problem(680.6300573, (1, 2, 0, 4, 0, 1, 1))
def hs100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    yield first + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    yield 2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e <= 127
    yield 7 * a + 3 * b + 10 * c**2 + d - e <= 282
    yield 23 * a + b**2 + 6 * f**2 - 8 * g <= 196
    yield 4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g <= 0


@problem(3.9511634396, (6, 3, 0.4, 0.2, 6, 6, 1, 0.5), 0.1, 10)
def hs104(a, b, c, d, e, f, g, h):
    objective = 0.4 * a**0.67 * g**-0.67 + 0.4 * b**0.67 * h**-0.67 + 10 - a - b
    yield from (objective, (1, objective, 4.2))
    yield from (0.0588 * e * g + 0.1 * a <= 1, 0.0588 * f * h + 0.1 * a + 0.1 * b <= 1)
    yield 4 * c / e + 2 * c**-0.71 / e + 0.0588 * c**-1.3 * g <= 1
    yield 4 * d / f + 2 * d**-0.71 / f + 0.0588 * d**-1.3 * h <= 1


@problem(
    7049.248,
    start=(5000, 5000, 5000, 200, 350, 150, 225, 425),
    lower=(100, 1000, 1000) + (10,) * 5,
    upper=(10000,) * 3 + (1000,) * 5,
)
def hs106(a, b, c, d, e, f, g, h):
    """The rows differ in scale by 1e6. Later work lowered the book's optimum of 7049.331."""
    yield a + b + c
    yield from (0.0025 * (d + f) <= 1, 0.0025 * (e + g - d) <= 1, 0.01 * (h - e) <= 1)
    yield a * f - 833.33252 * d - 100 * a + 83333.333 >= 0
    yield b * g - 1250 * e - b * d + 1250 * d >= 0
    yield c * h - 1250000 - c * e + 2500 * e >= 0


@problem(-ROOT3 / 2, (1,) * 9, (None,) * 8 + (0,))
def hs108(a, b, c, d, e, f, g, h, i):
    """The optimum is not isolated."""
    yield -(a * d - b * c + c * i - e * i + e * h - f * g) / 2
    sides = [(c, d), (0, i), (e, f), (a, b - i), (g, h - i)]
    sides += [(a - e, b - f), (a - g, b - h), (c - e, d - f), (c - g, d - h)]
    yield from (across**2 + up**2 <= 1 for across, up in sides)
    yield from (a * d >= b * c, c * i >= 0, e * i <= 0, e * h >= f * g)


@problem(-45.77846971, (9,) * 10, 2.001, 9.999)
def hs110(*x):
    return (sum(log(v - 2) ** 2 + log(10 - v) ** 2 for v in x) - prod(x) ** 0.2,)


def _equilibrium(moles):
    energies = 6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179
    yield sum(n * (log(n / sum(moles)) - energy) for n, energy in zip(moles, energies, strict=True))
    a, b, c, d, e, f, g, h, i, j = moles
    yield from (a + 2 * b + 2 * c + f + j == 2, d + 2 * e + f + g == 1, c + g + h + 2 * i + j == 1)


@problem(-47.76109026, (-2.3,) * 10, -100, 100)
def hs111(*x):
    return _equilibrium([exp(v) for v in x])


@problem(-47.76109026, (0.1,) * 10, 1e-6)
def hs112(*x):
    """The book gives -47.707579, but this is number 111 in other variables."""
    return _equilibrium(x)
