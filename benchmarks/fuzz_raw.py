"""Coverage-guided fuzzing of the RAW, JSON and ROP readers and of the RAW writer.

    pip install atheris
    python benchmarks/fuzz_raw.py -max_total_time=90

An input may be refused with an `InputError`. Any other exception, a written case that does not
read again, or an input that takes over 10 s ends the run and is saved in a temporary folder.
"""

import json
import random
import re
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import networkx  # noqa: F401  (imported early, so that it is not instrumented)
import scipy.sparse.linalg  # noqa: F401

with atheris.instrument_imports(include=["pyomo_imbd"]):
    from pyomo_imbd.errors import InputError
    from pyomo_imbd.formats import read
    from pyomo_imbd.network import State

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import raw_text

# An input is a RAW file, and after this mark a cost file.
MARK = b"\n====\n"
FIELD = re.compile(rb"[^,\s]+")
ODD_FIELDS = b"0 1 2 3 4 5 -1 -3 0.0 1e-29 1e29 -1e29 9999 nan , ' '' Q / 99999999999".split()


def seeds():
    for revision in raw_text.REVISIONS:
        yield raw_text.everything(revision).text().encode()
    yield raw_text.with_vsc(raw_text.with_dc(raw_text.with_facts(raw_text.fed()))).text().encode()
    yield raw_text.with_dc(raw_text.Raw().generator(1, wind=(2, 0.9)).load(3)).text().encode()
    yield raw_text.substation().text().encode()
    held = raw_text.with_dc(raw_text.jumpered(36))
    for section in raw_text.UNMODELLED:
        raw_text.with_unmodelled(held, section)
    yield held.text().replace("0.8, 0.01", "0.8, 0.01, 0, 0, 0, '1', 8").encode()
    corrected = raw_text.Raw(35).transformer((1, 2, 3), {"table": 4}, z=(0, 0.1, 100) * 3, zcod=1)
    yield corrected.table(4, [(0.9, 1 + 0.1j), (1.1, 1)]).text().encode()
    unit = {"bus": 1, "id": "1", "cblocks": [{"pmax": 5, "c": 2}, {"pmax": 9, "c": 3}]}
    blocks = json.dumps({"systemparameters": {"delta": 1}, "generators": [unit]}, indent=1)
    case = raw_text.fed().transformer((1, 3), {"cod": 1}).shunt(2).text().encode()
    yield case + MARK + blocks.encode()
    yield case + MARK + raw_text.ROP.encode()


def mutate(data, max_size, seed):
    """Half of the changes swap whole fields, which gets past the number parser."""
    chance = random.Random(seed)
    if chance.random() < 0.5 or not (fields := list(FIELD.finditer(data))):
        return atheris.Mutate(data, max_size)
    field = chance.choice(fields)
    return (data[: field.start()] + chance.choice(ODD_FIELDS) + data[field.end() :])[:max_size]


def read_and_write(data, folder):
    for path in folder.iterdir():
        path.unlink()
    case, _, costs = data.partition(MARK)
    (folder / "case.raw").write_bytes(case)
    if costs:
        (folder / ("case.json" if costs.startswith(b"{") else "case.rop")).write_bytes(costs)
    try:
        network = read(folder)
    except InputError:
        return
    for name, content in network.source.solved_files(network, State.stored_in(network)).items():
        (folder / name).write_bytes(content)
    try:
        again = read(folder / "solved.raw")
    except InputError as error:
        # Absurd input can give set points beyond the largest number that is read.
        assert "finite number" in error.cause or "above 0" in error.cause, error
    else:
        assert len(again.branches) == len(network.branches)


def main():
    warnings.filterwarnings("ignore", "solved.raw moves the control bands")
    root = Path(tempfile.mkdtemp(prefix="fuzz-raw-"))
    corpus, work = root / "corpus", root / "work"
    corpus.mkdir()
    work.mkdir()
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
    options = ["-seed=1", "-timeout=10", "-max_len=8000", f"-artifact_prefix={root}/"]
    arguments = [sys.argv[0], *options, *sys.argv[1:], str(corpus)]
    atheris.Setup(arguments, lambda data: read_and_write(data, work), custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
