import argparse
import inspect
from dataclasses import dataclass

import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_imbd as imbd
from pyomo_imbd.cli import parser
from pyomo_imbd.cli.flags import add_options
from pyomo_imbd.options import kinds
from pyomo_imbd.options.keywords import Group, Keywords, option


def test_one_declaration_gives_the_keyword_its_check_its_help_and_the_flag():
    @dataclass(frozen=True)
    class Own(Group):
        max_step: int = option(2, kinds.COUNT, "positions a period, 100% sure")

    @Keywords(Own).shown_on
    def study(case, **keywords):
        """A study."""

    assert inspect.signature(study).parameters["max_step"].default == 2
    assert "max_step: Positions a period" in study.__doc__
    with pytest.raises(imbd.InputError, match="max_step must be a whole number"):
        Own.among({"max_step": -1, "other": 0})
    flags = argparse.ArgumentParser()
    add_options(flags, Keywords(Own))
    assert flags.parse_args(["--max-step", "3"]).max_step == 3
    assert "100% sure (default: 2)" in flags.format_help()


def test_flags_are_read_as_python_values():
    line = "solve --gap 2% --rating b --solver-option tol=1e-7 --solver-option mu_strategy=adaptive"
    given = vars(parser().parse_args(line.split()))
    assert (given["gap"], given["rating"]) == (0.02, "B")
    assert given["solver_options"] == {"tol": 1e-7, "mu_strategy": "adaptive"}
    assert "k_adj" not in given


def test_the_defaults_are_the_released_ones():
    released = {"k_adj": 0.1, "rounding": "guided", "solver": "cyipopt", "on_interrupt": "warn"}
    for name, default in released.items():
        assert inspect.signature(imbd.solve).parameters[name].default == default
        assert SolverFactory("imbd").config[name] == default


@pytest.mark.parametrize("function", [imbd.solve, imbd.read])
def test_a_misspelt_keyword_is_named_with_the_right_one(function):
    with pytest.raises(TypeError, match=r"'voltages'; did you mean 'voltage'"):
        function("unread.raw", voltages=(0.9, 1.1))
