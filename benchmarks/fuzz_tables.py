"""Fuzz the controls and costs tables, as CSV and as workbooks, and the unpacking of archives.

    python benchmarks/fuzz_tables.py -max_total_time=90

Any exception but `InputError`, any input that takes 10 s, and any written controls table that does
not read back ends the run. Further arguments go to libFuzzer.
"""

import gzip
import re
import sys
import tempfile
from pathlib import Path
from random import Random

import atheris
import openpyxl  # noqa: F401  (imported early, so that it is not instrumented)

with atheris.instrument_imports(include=["pyomo_imbd.formats"]):
    from pyomo_imbd.errors import InputError
    from pyomo_imbd.formats import files, packed, prices, read, workbook
    from pyomo_imbd.formats.controls import apply_controls, controls_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import raw_text

COSTS = b"bus,id,price,quadratic,fixed,up_to_mw\n1,1,18,,,50\n1,1,26,,,120\n*,,$40,0.1,(5),\n"
SHEET = "xl/worksheets/sheet1.xml"
CELL = re.compile(rb'[^,<>"\n]+')
ODD_CELLS = b"0 1 2 4 -1 1e29 1e-29 99999 0,5 1.000 none yes MW shunt shift 3x-5 fixed * e".split()


def mutate(data, max_size, seed):
    """Half of the changes swap whole cells, which gets past the number parser."""
    random, cells = Random(seed), list(CELL.finditer(data, 1))
    if not cells or random.random() < 0.5:
        return atheris.Mutate(data, max_size)
    cell = random.choice(cells)
    return (data[: cell.start()] + random.choice(ODD_CELLS) + data[cell.end() :])[:max_size]


def main():
    folder = Path(tempfile.mkdtemp(prefix="fuzz-tables-"))
    network = raw_text.everything().read(folder)
    book = workbook.written("controls", [["kind", "bus", "id", "blocks"], ["shunt", 2, 7, "2x5"]])
    parts = packed.all_members(book, "seed", files.MAX_FILE_BYTES)

    def saved(name, data):
        (folder / name).write_bytes(data)
        return folder / name

    def controls(data):
        return apply_controls(network, saved("controls.csv", data))

    def sheet(data):
        """The sheet is packed afterwards, since a changed archive fails its checksum."""
        packed_again = packed.zipped(parts | {SHEET: data})
        return apply_controls(network, saved("controls.xlsx", packed_again))

    case = raw_text.fed().text().encode()
    # An input's first byte chooses one of these. Each has its seed.
    readers = [
        (controls, controls_table(network, "controls.csv")),
        (sheet, parts[SHEET]),
        (lambda data: prices.apply_costs(network, saved("costs.csv", data)), COSTS),
        (lambda data: read(saved("case.zip", data)), packed.zipped({"a/case.raw": case})),
        (lambda data: read(saved("case.raw.gz", data)), gzip.compress(case)),
    ]

    def check(data):
        reader, _ = readers[sum(data[:1]) % len(readers)]
        try:
            found = reader(data[1:])
        except InputError:
            return
        apply_controls(found, saved("again.csv", controls_table(found, "again.csv")))

    (corpus := folder / "corpus").mkdir()
    for k, (reader, seed) in enumerate(readers):
        reader(seed)
        (corpus / str(k)).write_bytes(bytes([k]) + seed)
    options = ["-seed=1", "-timeout=10", "-max_len=4000", f"-artifact_prefix={folder}/"]
    atheris.Setup([sys.argv[0], *options, *sys.argv[1:], str(corpus)], check, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
