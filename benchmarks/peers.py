"""Solve a MATPOWER case's plain AC-OPF with another tool, and print one JSON line.

python benchmarks/peers.py egret|pandapower CASE.m
"""

import io
import json
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path


def egret(path):
    """Its default polar model, on the executable of pounce-solver."""
    import pyomo.environ as pyo
    from egret.models.acopf import solve_acopf
    from egret.parsers.matpower_parser import create_ModelData

    executable = Path(sys.executable).with_name("pounce")
    solver = pyo.SolverFactory("asl:pounce", executable=str(executable))
    with redirect_stdout(io.StringIO()) as output:
        solved, results = solve_acopf(create_ModelData(path), solver, return_results=True)
    iterations = re.search(r"Number of Iterations\.*: *(\d+)", output.getvalue())
    return {
        "status": "solved" if pyo.check_optimal_termination(results) else "failed",
        "objective": solved.data["system"]["total_cost"],
        "iterations": iterations and int(iterations[1]),
    }


def pandapower(path):
    """With the reference's voltage free and ratings in MVA, as the case means them."""
    import pandapower as pp
    from pandapower.converter.matpower import from_mpc
    from scipy.sparse import spmatrix

    # Its limits in MVA use an attribute that SciPy has since removed.
    spmatrix.H = property(lambda matrix: matrix.conj().T)
    net = from_mpc(path)
    net.ext_grid["controllable"] = True
    try:
        pp.runopp(net, OPF_FLOW_LIM=0, PDIPM_MAX_IT=500)
    except pp.OPFNotConverged:
        return {"status": "failed"}
    return {"status": "solved", "objective": float(net.res_cost)}


if __name__ == "__main__":
    tool, case = sys.argv[1:]
    print(json.dumps({"egret": egret, "pandapower": pandapower}[tool](case)))
