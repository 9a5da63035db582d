"""Coverage-guided fuzzing of the readers of .con, .sub, .mon and .inl files and change tables.

    pip install atheris
    python benchmarks/fuzz_contingencies.py -max_total_time=90

An input may be refused with an `InputError` that names its file. Any other exception, a list that
cannot be analysed, or an input that takes over 10 s ends the run. It is saved in a temporary
folder.
"""

import random
import re
import sys
import tempfile
from pathlib import Path

import atheris

# Only the parsers are instrumented.
PARSERS = [f"pyomo_imbd.formats.{name}" for name in ("contingencies", "matlab", "records", "files")]
with atheris.instrument_imports(include=PARSERS):
    import pyomo_imbd as imbd
    from pyomo_imbd.formats.contingencies import read_study
    from pyomo_imbd.network.outages import Analysis
    from pyomo_imbd.network.powerflow import solve_power_flow
    from pyomo_imbd.options.criteria import Assessing

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from flow_networks import CASE, RAW, TABLE  # noqa: E402

CON = """/ every statement
CONTINGENCY 'A 1'
OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 1
TRIP LINE FROM BUS 2 TO 1 CKT '3' / out
REMOVE MACHINE G1 FROM BUS 2
END
COM the rest
CONTINGENCY B
OPEN THREEWINDING AT BUS 3 TO BUS 2 TO BUS 4
REMOVE LOAD FROM BUS 3
REMOVE SHUNT 1 FROM BUS 3
DISCONNECT BUS 4
END
CONTINGENCY C
CLOSE LINE FROM BUS 1 TO BUS 2 CKT 3
MOVE 50% ACTIVE LOAD FROM BUS 3 TO BUS 4
INCREASE BUS 3 LOAD BY 5 MW
SET BUS 2 LOAD TO 5 MVAR DISPATCH
BUS 1 70
AREA 1
END
END
DEFAULT DISPATCH
BUS 2 1
END
SINGLE BRANCH IN KV 230
DOUBLE UNIT IN AREA 1
SKIP
1 TO 2 CKT AT
END
END
"""
SUB = """SUBSYSTEM 'A'
JOIN G AREA 1
KVRANGE 100 300
END
BUSES 1 2
SKIP BUS 3
END
SYSTEM B ZONE 1 OWNERS 1 2 END
END
"""
MON = """MONITOR BRANCHES IN AREA 1 3WLOWVOLTAGE
MONITOR TIES FROM KV 230 TO KV 115
MONITOR BRANCHES
1 2 AT
END
MONITOR BRANCH FROM BUS 2 TO BUS 3 TO BUS 4
MONITOR VOLTAGE RANGE ALL BUSES 0.95 1.05
MONITOR VOLTAGE DEVIATION ZONE 1 IN KVRANGE 1 200 0.01 0.02
MONITOR VOLTAGE LIMIT BUS 3
END
"""
ROWS = """1 0 CT_TBRCH 2 BR_STATUS CT_REP 0;
1 0 CT_TGEN 2 GEN_STATUS CT_REL 0; % both
2 0.1 CT_TBUS 2 BUS_TYPE CT_REP NONE;"""
# An input's first byte picks one of these: the case, and the file that the rest becomes.
KINDS = [
    ("case.raw", "list.con", CON),
    ("case.m", "list.con", "CONTINGENCY A\nTRIP LINE FROM 2 TO 1 CKT 2\nTRIP UNIT AT 1\nEND"),
    ("case.m", "list.m", TABLE.format(ROWS)),
    ("case.raw", "list.sub", SUB),
    ("case.raw", "list.mon", MON),
    ("case.raw", "case.inl", "1,1,5,1,0,0.05,0\n2 'G1' 5 1 0 0.04 0\n0\nQ"),
]
WORD = re.compile(rb"[^,;\s]+")
ODD_WORDS = b"0 1 2 3 4 5 -1 0.5 1e-320 1e308 nan Inf [] ' '' / : END BUS TO CKT COM JOIN".split()


def mutate(data, max_size, seed):
    """Half of the changes swap whole words."""
    chance = random.Random(seed)
    if chance.random() < 0.5 or not (words := list(WORD.finditer(data, 1))):
        return atheris.Mutate(data, max_size)
    word, other = chance.choice(words), chance.choice([*ODD_WORDS, chance.choice(words)[0]])
    return (data[: word.start()] + other + data[word.end() :])[:max_size]


def read_and_analyse(data, folder, flows, seen):
    case, name, _ = KINDS[int.from_bytes(data[:1], "big") % len(KINDS)]
    (network, state), path = flows[case], folder / name
    path.write_bytes(data[1:])
    try:
        files = {path.suffix[1:]: path} if path.suffix in (".sub", ".mon") else {}
        given = "all" if files or name == "case.inl" else path
        asked = Assessing(**files, skip_unknown=len(data) % 4 == 0)
        network, listed, criteria, _ = read_study(given, network, asked)
    except imbd.InputError as error:
        assert error.path == path, error
        return
    finally:
        path.unlink()
    shares = tuple(unit.participation for unit in network.generators)
    for contingency in listed:
        if (key := (case, shares, criteria, frozenset(contingency.elements))) not in seen:
            seen.add(key)
            assert Analysis(network, state, criteria=criteria).after(contingency).worst >= 0


def main():
    root = Path(tempfile.mkdtemp(prefix="fuzz-contingencies-"))
    (corpus := root / "corpus").mkdir()
    for number, (*_, text) in enumerate(KINDS):
        (corpus / str(number)).write_bytes(bytes([number]) + text.encode())
    flows, seen = {}, set()
    for name, text in (("case.raw", RAW), ("case.m", CASE)):
        (root / name).write_text(text)
        network = imbd.read(root / name)
        flows[name] = network, solve_power_flow(network).state
    options = ["-seed=1", "-timeout=10", "-max_len=3000", f"-artifact_prefix={root}/"]
    atheris.Setup(
        [sys.argv[0], *options, *sys.argv[1:], str(corpus)],
        lambda data: read_and_analyse(data, root, flows, seen),
        custom_mutator=mutate,
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main()
