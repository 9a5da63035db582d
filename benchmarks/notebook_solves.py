"""Solves as a notebook makes them, timed inside the process. Prints one JSON line.

python benchmarks/notebook_solves.py losses             the bundled grid, for the least losses
python benchmarks/notebook_solves.py again CASE FACTOR  a second solve, with the loads times FACTOR
"""

import json
import sys
import time

import pyomo.environ as pyo

import pyomo_imbd as imbd


def timed_solve(m):
    solver, steps = pyo.SolverFactory("imbd"), []
    began = time.perf_counter()
    results = solver.solve(m, options={"callback": steps.append})
    return {
        "seconds": time.perf_counter() - began,
        "status": "solved" if pyo.check_optimal_termination(results) else "failed",
        "objective": pyo.value(next(m.component_data_objects(pyo.Objective, active=True))),
        "iterations": sum(step.iterations for step in steps),
    }


def losses():
    m = imbd.build_model(imbd.example("grid30"))
    m.cost.deactivate()
    m.losses = pyo.Objective(expr=sum(m.p_from[key] + m.p_to[key] for key in m.branches))
    return timed_solve(m)


def again(case, factor):
    m = imbd.build_model(imbd.read(case))
    first = timed_solve(m)
    for load in (*m.pd.values(), *m.qd.values()):
        load.value *= float(factor)
    return timed_solve(m) | {"first": first}


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    print(json.dumps({"losses": losses, "again": again}[name](*arguments)))
