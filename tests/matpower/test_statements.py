"""The MATLAB that a case may hold."""

import numpy as np
import pytest
from matpower_samples import CASE, read_text

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import decode
from pyomo_imbd.formats.matlab.script import Script

NEXT_LINE = CASE.count("\n") + 1


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("x = [1 -2, 3 - 4, 5-6 +7]", [[1, -2, -1, -1, 7]]),
        ("x = [-2^2 2^-1 2^3^2 1/2*4 1+2*3 2*-3]", [[-4, 0.5, 64, 2, 7, -6]]),
        ("x = [1d2 .5 5. 1E-1 -Inf]", [[100, 0.5, 5, 0.1, -np.inf]]),
        ("x = [1 2 ... more\n 3 % ]\n\n 4,5,6;;]", [[1, 2, 3], [4, 5, 6]]),
        ("a = [1 2]; x = [a (3) a(2)]", [[1, 2, 3, 2]]),
        ("a = [1 2; 3 4]; x = [a' a*a]", [[1, 3, 7, 10], [2, 4, 15, 22]]),
        ("a = [1 2; 3 4]; x = [a(end) a(2) a(end, 1) a(1, end-1)]", [[4, 3, 3, 1]]),
        ("a = [1 2; 3 4]; x = a(:)'", [[1, 3, 2, 4]]),
        ("x = 2./[1 2].^2", [[2, 0.5]]),
        ("x = [1:3 10:-5:1]", [[1, 2, 3, 10, 5]]),
        ("x = [1 2; 3 4]; x(x(:, 1) > 1, :) = 0", [[1, 2], [0, 0]]),
        ("x = [1 2; 3 4]; x(end+1, :) = [5 6]; x(1, :) = []", [[3, 4], [5, 6]]),
        ("x = [1 2]; y = x; y(1) = 9", [[1, 2]]),
        ("a = [1; Inf; Inf]; x = find(isinf(a) & ~(a < 0))", [[2], [3]]),
        ("x = ones(size([1; 2], 1), 1) * max(sqrt(9), 2)", [[3], [3]]),
        ("x = 1;\n%{\nx = 2;\n%}\n", [[1]]),
        ("x = 1; if 0, x = 2; if 1, x = 3; end, elseif x == 1\n x = 4; else x = 5; end", [[4]]),
        ("function x = f\nx = 1;\nreturn\nx = 2;", [[1]]),
        ("x = 1; unused = containers.Map('a;b'); disp('x = 2')", [[1]]),
    ],
)
def test_values_are_matlabs(statements, expected):
    script = Script(decode(statements.encode(), "a.m"), {}, {})
    np.testing.assert_array_equal(script.variables["x"].value, expected)


def test_units_are_converted_after_the_tables(tmp_path):
    network = read_text(
        tmp_path,
        CASE
        + """
        [PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
            VA, BASE_KV] = idx_bus;
        define_constants
        ohms = mpc.bus(1, BASE_KV)^2 / mpc.baseMVA;
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohms;
        mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(0.8));
        mpc.branch(1, ANGMAX) = 45;
        """,
    )
    assert network.branches[0].x == pytest.approx(0.04 / 968)
    assert network.branches[0].angle_max == pytest.approx(np.pi / 4)
    assert network.loads[0].q * 50 == pytest.approx(36)


@pytest.mark.parametrize(
    "statement",
    [
        "system('echo hello');",
        "eval('mpc.bus(2, 3) = 0');",
        "said = evalc('mpc.bus(2, 3) = 0');",
        "mpc = scale_load(2, mpc);",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * rand();",
        "k = rand(); mpc.baseMVA = k;",
        "for k = 1:4, mpc.bus(k, 3) = 0; end",
        "mpc.('bus') = [];",
        "mpc(1).bus(2, 3) = 0;",
        "[mpc.bus, mpc.gen] = deal(1, 2);",
        "mpc.bus(:, 3) *= 2;",
        "mpc.bus(2, 3) = mpc.bus(9, 3);",
        "mpc.bus = zeros(1e9, 1e9);",
        "mpc.bus(1e9, 1e9) = 1;",
        "mpc.bus = 1:1e15;",
        "mpc.baseMVA = " + "(" * 500 + "1" + ")" * 500,
        "mpc.baseMVA = " + "-" * 500 + "1",
    ],
)
def test_what_cannot_be_applied_is_refused_with_its_line(tmp_path, statement):
    with pytest.raises(InputError) as refusal:
        read_text(tmp_path, CASE + statement)
    assert refusal.value.line == NEXT_LINE
