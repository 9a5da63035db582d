"""The equations of docs/model.md, written out again, against the model at a random point."""

import cmath
import random
import re
from dataclasses import replace
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_imbd as imbd

PAGE = (Path(__file__).parents[2] / "docs" / "model.md").read_text(encoding="utf-8")
FORMULATIONS = pytest.mark.parametrize("formulation", ["polar", "iv"])


@FORMULATIONS
def test_the_page_names_every_component(formulation):
    m = imbd.build_model(imbd.example("grid6"), formulation=formulation)
    kinds = (pyo.Param, pyo.Var, pyo.Expression, pyo.Constraint, pyo.Objective)
    names = {component.local_name for component in m.component_objects(kinds)}
    assert names - set(re.findall(r"\w+", PAGE.replace("\\_", "_"))) == set()


def pair(real, imaginary, key):
    return complex(*(pyo.value(getattr(c[key], "body", c[key])) for c in (real, imaginary)))


@FORMULATIONS
@pytest.mark.parametrize("nu1", [0.0, 0.4])
def test_the_branch_and_bus_equations_are_the_models(formulation, nu1):
    network = imbd.example("grid6")
    extras = {"charging": 0.2, "from_shunt": 0.01 - 0.03j, "to_shunt": 0.02 + 0.05j}
    extras |= {"ratio": 1.05, "shift": 0.03}
    network = network.replace(
        branches=[replace(branch, **extras) for branch in network.branches],
        loads=[replace(load, p_current=0.1, q_admittance=0.2) for load in network.loads],
    )
    m, rng = imbd.build_model(network, formulation=formulation), random.Random(0)
    h, polar = m.homotopy, formulation == "polar"
    for variable in m.component_data_objects(pyo.Var):
        variable.set_value(rng.uniform(0.8, 1.2), skip_validation=True)
    m.nu1 = nu1
    sigma, ell, gamma = 1 + 10 * nu1, 1 - 0.99 * nu1, 1 - nu1
    devices = {(device.kind, device.key): device for device in network.devices}

    def setting(kind, key, constant, trivial):
        if (kind, key) not in devices:
            return trivial + gamma / sigma * (constant - trivial)
        return m.component(kind)[key].value + nu1 * (trivial - devices[kind, key].home)

    v = m.vm.extract_values()
    V = {i: cmath.rect(v[i], m.va[i].value) if polar else pair(m.vr, m.vi, i) for i in v}

    def to_ground(admittance, i):
        return admittance.conjugate() * v[i] ** 2 if polar else admittance * V[i]

    leaving, supply = dict.fromkeys(v, 0j), dict.fromkeys(v, 0j)
    for e in network.branches:
        i, k, z = e.from_bus, e.to_bus, complex(e.r, e.x) / sigma
        tau, shift = setting("tap", e.key, e.ratio, 1), setting("shift", e.key, e.shift, 0)
        flow, u = pair(h.flow_real, h.flow_imaginary, e.key), v[i] / tau
        if polar:
            delta = m.va[i].value - m.va[k].value - shift
            ohm = z * flow.conjugate() - u * (u - cmath.rect(v[k], -delta))
            start, end = flow, z * abs(flow / u) ** 2 - flow
        else:
            ohm = z * flow - (V[i] * cmath.rect(1 / tau, -shift) - V[k])
            start, end = flow * cmath.rect(1 / tau, shift), -flow
        assert pair(m.ohm_real, m.ohm_imaginary, e.key) == pytest.approx(ohm / abs(z * sigma))
        start += to_ground(gamma * (e.from_shunt + 0.5j * e.charging / tau**2), i)
        end += to_ground(gamma * (e.to_shunt + 0.5j * e.charging), k)
        for bus, out, row in ((i, start, m.thermal_from), (k, end, m.thermal_to)):
            leaving[bus] += out
            loading, squared = abs(out / e.rating) ** 2, v[bus] ** 2
            on_power = loading - 1 if polar else loading * squared - 1
            on_current = loading - squared if polar else loading - 1
            expected = on_current if e.current_limited else on_power
            assert pyo.value(row[e.key].body) == pytest.approx(expected)
    for bank in network.switched_shunts:
        leaving[bank.bus] += to_ground(1j * setting("shunt", bank.key, bank.b, 0), bank.bus)
    for key in m.generators:
        supply[key[0]] += pair(m.pg, m.qg, key)
    for load in network.loads:
        i = load.bus
        supply[i] -= ell * (complex(load.p, load.q) + 0.1 * v[i] + 0.2j * v[i] ** 2)
    for i in v:
        left = supply[i] if polar else (supply[i] / V[i]).conjugate()
        left += nu1 * pair(h.p_slack, h.q_slack, i)
        assert pair(m.p_balance, m.q_balance, i) == pytest.approx(left - leaving[i])
