"""Small networks and cases for power flows."""

from dataclasses import replace

from random_networks import with_everything

from pyomo_imbd import Branch, Bus, Generator

# Each has elements that are out, for contingency lists to name.
RAW = """0,100,33,0,0,60


1,'A',230,3
2,'B',230,2
3,'C',115,1
4,'D',20,1
5,'DEAD',230,4
0
3,'1',1,1,1,40,10
3,'X',1,1,1,10,0
4,'1',0,1,1,10,0
0
3,'1',1,0,5
0
1,'1',30,0,50,-50,1,0,200,0,1,0,0,1,1,100,100,0
2,'G1',20,0,50,-50,1,0,50,0,1,0,0,1,1,100,100,0
2,'G2',20,0,50,-50,1,0,50,0,1,0,0,1,0,100,100,0
0
1,2,'1',0,0.1
1,2,'AT',0,0.1
1,2,'3',0,0.1,0,0,0,0,0,0,0,0,0
1,5,'1',0,0.1
0
2,3,4,'1',1,1,1,0,0,2,'T',1
0,0.1,100,0,0.1,100,0,0.1,100
1
1
1
0
Q
"""
CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 50 10 0 0 1 1 0 20 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 100 0 90 0; 1 50 0 40 -40 1 100 1 90 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 0; 1 2 0 0.1 0 0 0 0 0 0 1; 1 2 0 0.1 0 0 0 0 0 0 1];
"""
TABLE = "function chgtab = list\ndefine_constants;\nchgtab = [\n{}\n];\n"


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
        switched_shunts=[replace(bank, g_per_b=0.05) for bank in network.switched_shunts],
    )
