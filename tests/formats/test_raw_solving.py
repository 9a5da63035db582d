"""Optima of RAW cases, and what another tool makes of the written solutions."""

import pytest
from pytest import approx
from raw_text import Raw, mismatch_mva

import pyomo_imbd as imbd

OPTIMA = [
    ("powermodels/case30.raw", {"fixed": True}, 297.878),
    ("powermodels/case5_alc.raw", {"fixed": True}, 1005.31),
    ("powermodels/case4_3wtf_vnom0_cw2.raw", {"fixed": True}, 5.00079),
    ("powermodels/three_winding_test_2.raw", {"fixed": True}, 10.0),
    ("powermodels/frankenstein_00_2.raw", {"fixed": True}, 29.4043),
    ("go1-500", {"fixed": True}, 27549.86),
    ("go1-500", {}, 27528.20),
    ("go1-500", {"fixed": True, "line_limits": "mva"}, 27564.92),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options", "optimum"), OPTIMA)
def test_published_optima(name, options, optimum, shared, tmp_path):
    result = imbd.solve(shared / "cases/formats" / name, out=tmp_path, **options)
    assert result.status == "solved"
    assert result.objective == approx(optimum, rel=1e-4)
    assert mismatch_mva(imbd.read(tmp_path / "solved.raw")) < 0.01


@pytest.mark.slow
def test_the_other_samples_solve_or_lack_reactive_range(shared, tmp_path):
    """One has only a generator with QT = QB = 0; the other a capacitor that nothing can absorb."""
    folder, unsolved = shared / "cases/formats", {}
    files = [*folder.glob("powsybl/*.raw"), *folder.glob("*/t*.raw")]
    for path in sorted(set(files) - set(folder.glob("*/IEEE_14_bus_*"))):
        result = imbd.solve(path, out=tmp_path / path.stem)
        if result.status == "solved":
            assert mismatch_mva(imbd.read(tmp_path / path.stem / "solved.raw")) < 0.01
        else:
            unsolved[path.stem] = result.status
    assert unsolved == {"NonTranformerBranchZeroX": "infeasible", "ExampleVersion32": "infeasible"}


def with_exact_shunts(path):
    """pypowsybl rounds BINIT to its own ladder of steps, so make BINIT a shunt's one step."""
    lines = path.read_text("latin-1").splitlines()
    for shunt in imbd.read(path).switched_shunts:
        fields = lines[shunt.origin - 1].split(",")[:10]
        lines[shunt.origin - 1] = ",".join([*fields, "1", fields[9]])
    copy = path.with_name("exact.raw")
    copy.write_text("\n".join([*lines, ""]), "latin-1")
    return copy


def power_flow(path, controls):
    """Voltages by bus number from pypowsybl, which does not start from the stored ones."""
    pp = pytest.importorskip("pypowsybl")
    grid = pp.network.load(str(path))
    parameters = pp.loadflow.Parameters(
        distributed_slack=False,
        voltage_init_mode=pp.loadflow.VoltageInitMode.DC_VALUES,
        transformer_voltage_control_on=controls,
        shunt_compensator_voltage_control_on=controls,
        provider_parameters={
            "newtonRaphsonConvEpsPerEq": "1e-8",
            "generatorsWithZeroMwTargetAreNotStarted": "false",
            "transformerVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
            "shuntVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
        },
    )
    assert pp.loadflow.run_ac(grid, parameters)[0].status.name == "CONVERGED"
    buses = grid.get_bus_breaker_view_buses()
    nominal = grid.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    return {int(name[1:]): vm for name, vm in (buses.v_mag / nominal).items()}


def assert_reproduced(case, folder, controls=False, exact_shunts=False):
    result = imbd.solve(case, out=folder)
    assert result.status == "solved"
    buses = zip(result.network.buses, result.state.vm, strict=True)
    ours = {bus.number: vm for bus, vm in buses if not bus.star}
    path = folder / "solved.raw"
    theirs = power_flow(with_exact_shunts(path) if exact_shunts else path, controls)
    assert {number: theirs[number] for number in ours} == approx(ours, abs=1e-4)
    return result


@pytest.mark.slow
@pytest.mark.parametrize("controls", [False, True])
@pytest.mark.parametrize("revision", [32, 33, 35])
def test_a_power_flow_stays_at_the_optimum(revision, controls, tmp_path):
    case = Raw(revision).bus(4).bus(5, 230.0, kind=2).generator(1).generator(5)
    case.load(2, 60, 25).load(3, 15, 6).load(4, 40, 20).line(1, 5).line(2, 4, r=0.04)
    in_kv = {"v": 230.0, "cod": 1, "bus": 2, "limits": (207, 253), "n": 17}
    case.transformer((1, 2), in_kv, {"v": 112.7}, z=(2e5, 0.09, 80), units=(2, 3, 1))
    tertiary = {"v": 1.0, "nominal": 13.2, "cod": 1, "bus": 3, "n": 9}
    z = (0.002, 0.1, 90, 0.003, 0.12, 40, 0.004, 0.24, 40)
    case.transformer((5, 4, 3), {}, {}, tertiary, z=z, units=(3, 2, 1))
    network = case.shunt(4, ((2, 5.0), (3, 10.0)), b=0.0).read(tmp_path)
    result = assert_reproduced(network, tmp_path / "out", controls)
    assert result.adjusted >= 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["powsybl/Illinois200.RAW", "powermodels/case30.raw", "go1-500"])
def test_a_power_flow_reproduces_a_solved_sample(name, shared, tmp_path):
    assert_reproduced(shared / "cases/formats" / name, tmp_path, exact_shunts=True)
