"""Fuzz the MATPOWER reader and writer with atheris, guided by coverage.

    python benchmarks/fuzz_matpower.py -max_total_time=90

Any exception but `InputError`, any warning, any input that takes 10 s, and any written case that
does not read back ends the run. Further arguments go to libFuzzer.
"""

import re
import sys
import tempfile
import warnings
from pathlib import Path
from random import Random

import atheris

with atheris.instrument_imports(include=["pyomo_imbd.formats"]):
    from pyomo_imbd.errors import InputError
    from pyomo_imbd.formats import matpower, read
    from pyomo_imbd.network import State

CASE = """function mpc = seed
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 50 10 0 5 1 1 0 20 1 1.1 0.9];
mpc.gen = [1 50 0 40 -40 1 100 1 90 0 0 80 -30 30 -10 10];
mpc.branch = [1 2 0.01 0.1 0 60 0 0 1 0 1 -30 30];
"""
ENDINGS = (
    "mpc.gencost = [2 0 0 3 0.1 20 0 0; 1 0 0 2 0 0 9 9]; mpc.bus_name = {'a'; \"b\"}; % c\n",
    "mpc.dcline = [1 2 1 5 0 0 0 1 1 -9 9 0 0 0 Inf 1 0.1]; mpc.switch = [1 2 0 0 1 9 0];\n",
    "[A, B, ...\n C] = idx_brch; mpc.branch(:, [C 4]) = mpc.branch(:, 3:4) / (2^2 * sqrt(pi));\n",
    "define_constants\nk = find(~isinf(mpc.gen(:, PG)'));\nif k > 0, mpc.gen(k, end) = 12; end\n",
    "mpc.gencost = repmat([2 0 0 2 20 0], size(mpc.gen, 1), 1); mpc.if.lims = [1 -8 8];\n",
    "%{\n%}\nmpc.bus(end+1, :) = [3 4 ones(1, size(mpc.bus, 2) - 2)]; mpc.bus(3, :) = [];\n",
)
TOKEN = re.compile(rb"[\w.]+|\s+|.", re.DOTALL)
WORDS = TOKEN.findall("".join(ENDINGS).encode() + b" 1e308 1e-320 NaN -Inf 0.5 1e9 return else")


def mutate(data, max_size, seed):
    """Changed bytes seldom get past the parser, so half the time change a whole token."""
    random, tokens = Random(seed), TOKEN.findall(data)
    if not tokens or random.random() < 0.5:
        return atheris.Mutate(data, max_size)
    at = random.randrange(len(tokens))
    tokens[at : at + random.randrange(2)] = [random.choice(WORDS)]
    return b"".join(tokens)[:max_size]


def check(path, data):
    path.write_bytes(data)
    try:
        network = read(path)
    except InputError:
        return
    assert isinstance(network.source, matpower.Source)
    state = State.stored_in(network)
    state.vm[:] = 1.0123
    path.write_bytes(network.source.solved_files(network, state)["solved.m"])
    assert all(abs(bus.vm - 1.0123) < 1e-9 for bus in read(path).buses)


def main():
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory() as folder:
        corpus, path = Path(folder, "corpus"), Path(folder, "case.m")
        corpus.mkdir()
        for k, ending in enumerate(ENDINGS):
            (corpus / str(k)).write_text(CASE + ending)
        arguments = [sys.argv[0], str(corpus), "-timeout=10", "-max_len=2000", *sys.argv[1:]]
        atheris.Setup(arguments, lambda data: check(path, data), custom_mutator=mutate)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
