"""The models with integers that Pyomo tests MindtPy on. Each carries its global optimum."""

from importlib import import_module

from foreign_models import Problem

_CLASSES = {
    "constraint_qualification_example": "ConstraintQualificationExample",
    "eight_process_problem": "EightProcessFlowsheet",
    "feasibility_pump1": "FeasibilityPump1",
    "feasibility_pump2": "FeasibilityPump2",
    "from_proposal": "FromProposalModel",
    "minlp_simple": "MinlpSimple",
    **{f"minlp{number}_simple": f"Minlp{number}Simple" for number in range(2, 6)},
    **{f"nonconvex{number}": f"Nonconvex{number}" for number in range(1, 5)},
    "online_doc_example": "OnlineDocExample",
}


def _problem(module, name):
    build = getattr(import_module(f"pyomo.contrib.mindtpy.tests.{module}"), name)
    return Problem(build, build().optimal_value)


PROBLEMS = {module: _problem(module, name) for module, name in _CLASSES.items()}
