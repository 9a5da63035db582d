"""From the records of a RAW file to a `Network`."""

from __future__ import annotations

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.go.prices import Prices
from pyomo_imbd.formats.psse import converters, held, injections, machines, unmodelled
from pyomo_imbd.formats.psse.balance import Shortfall
from pyomo_imbd.formats.psse.dc_lines import dc_lines
from pyomo_imbd.formats.psse.facts import facts_devices
from pyomo_imbd.formats.psse.lines import lines
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.psse.transformers import Transformers
from pyomo_imbd.network import Branch, DcLine, Generator, Network


def assemble(case: Reading, prices: Prices) -> Network:
    if not case.buses:
        raise InputError("there is no bus in service", case.raw.text.path, case.raw.ends["bus"])
    loads = list(injections.loads(case))
    fixed_shunts = list(injections.fixed_shunts(case))
    generators = list(machines.generators(case, prices))
    branches = [*lines(case), *Transformers(case)]
    links = list(dc_lines(case))
    facts = list(facts_devices(case))
    switched_shunts = list(injections.switched_shunts(case))
    terminals = held.terminals(case)

    network = Network(
        list(case.buses.values()),
        branches + [part for part in facts if isinstance(part, Branch)],
        generators + [part for part in facts if isinstance(part, Generator)],
        loads,
        fixed_shunts,
        switched_shunts,
        links + [part for part in facts if isinstance(part, DcLine)],
        base_mva=case.base,
        interval_hours=prices.hours,
    )
    unmodelled.refuse_split_buses(case, network)
    if links or facts or terminals:
        network = converters.follow_demand(case, network)
        lack = Shortfall(network)
        network = converters.infer_outputs(case, network, lack)
        network = converters.with_capacitors(case, network, lack)
        network = held.with_held(case, network, terminals, lack)
    with_machines = {unit.bus for unit in network.generators}
    for bus in network.buses:
        if bus.reference and bus.number not in with_machines:
            case.note("Swing buses with no machine in service", bus.label)
    return network
