"""A small MATPOWER case of the project's own, for the tests of readers and writers."""

import numpy as np

from pyomo_imbd.formats import read
from pyomo_imbd.network import State
from pyomo_imbd.network.physics import flows

CASE = """\
function mpc = harbour
% Four buses, numbered with gaps and out of order.
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
\t10\t3\t0\t0\t0\t0\t1\t1.02\t0\t220\t1\t1.1\t0.9;
\t30\t1\t60\t20\t0\t8\t1\t1\t-3\t110\t1\t1.06\t0.94;
\t20\t2\t10\t5\t0\t0\t1\t1.01\t-1\t220\t1\t1.1\t0.9;  % the docks
\t45\t1\t25\t10\t1\t0\t1\t0.99\t-4\t110\t1\t1.06\t0.94;
];
mpc.gen = [
\t10\t55\t0\t80\t-80\t1.02\t100\t1\t150\t0;
\t20\t0\t0\t10\t-10\t1.01\t100\t0\t20\t0;
\t20\t40\t0\t40\t-40\t1.01\t100\t1\t60\t5;
];
mpc.branch = [
\t10\t20\t0.005\t0.04\t0.02\t120\t130\t140\t0\t0\t1\t-30\t30;
\t10\t30\t0.002\t0.06\t0\t60\t0\t0\t1\t0\t1\t-360\t360;
\t10\t30\t0.002\t0.06\t0\t60\t0\t0\t0.975\t0\t1\t0\t0;
\t20\t45\t0.002\t0.08\t0\t0\t0\t0\t1\t2\t1\t0\t20;
\t30\t45\t0.02\t0.09\t0.01\t40\t0\t0\t0\t0\t1\t-360\t360;
];
mpc.gencost = [
\t2\t0\t0\t3\t0.02\t20\t100\t0\t0\t0;
\t2\t0\t0\t2\t99\t0\t0\t0\t0\t0;
\t1\t0\t0\t3\t0\t0\t30\t450\t60\t1350;
];
mpc.bus_name = {'Nord; 50%'; 'Écluse'; 'O''Hare'; '=1+1'};
"""


def read_text(folder, text=CASE, **options):
    path = folder / "harbour.m"
    path.write_text(text, encoding="utf-8")
    return read(path, **options)


def changed(old, new, text=CASE):
    assert text.count(old) == 1
    return text.replace(old, new)


def mismatch_mva(network):
    return np.abs(flows(network, State.stored_in(network)).mismatch).max() * network.base_mva
