"""Problems that others designed reach their published optima from their standard starts."""

from importlib import import_module
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_imbd  # noqa: F401 (registers the solver)


@pytest.fixture
def problems(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return import_module("foreign_models.hock_schittkowski").PROBLEMS


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 8, 15, 19, 26, 38, 46, 61, 62, 71, 72, 75, 99, 106, 112])
def test_the_published_optimum_is_reached(problems, number):
    problem = problems[f"hs{number}"]
    model = problem.build()
    pyo.assert_optimal_termination(pyo.SolverFactory("imbd").solve(model))
    assert pyo.value(model.objective) == pytest.approx(problem.published, rel=1e-5, abs=1e-6)
    for row in model.constraints.values():
        assert row.slack() > -1e-5
