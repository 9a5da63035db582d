"""Small networks for power flows."""

from dataclasses import replace

from random_networks import with_everything

from pyomo_imbd import Branch, Bus, Generator


def dispatched(seed):
    """Every kind of element, with set points.

    The plants at buses 6 and 8 both hold bus 7, and a tie joins two that hold their own bus.
    """
    network = with_everything(seed)
    first, second, steady, last = network.generators
    remote = {"voltage_set_point": 1.01, "regulated_bus": 7}
    units = [
        replace(first, p=1.0, voltage_set_point=1.03),
        replace(second, p=0.6, qmin=-0.6, qmax=0.6, capability=(), **remote),
        replace(steady, p=0.1, q=0.02),
        replace(last, p=0.4, pmax=0.45, reactive_share=0.5, **remote),
        Generator(4, 0, 0.5, -0.1, 0.15, p=0.2, voltage_set_point=1.0),
        Generator(5, 0, 0.5, -0.2, 0.25, p=0.1, voltage_set_point=1.0, participation=0.0),
        Generator(10, 0, 0.5, -0.1, 0.1, p=0.15, voltage_set_point=1.02),
    ]
    links = [network.dc_lines[0], replace(network.dc_lines[1], p=0.1, q_to=0.03)]
    return network.replace(
        buses=[*network.buses, Bus(10)],
        branches=[*network.branches, Branch(2, 10, 0.01, 0.1)],
        generators=units,
        dc_lines=links,
    )
