"""A broken RAW file gets one message with its file, line and field."""

import pytest
from raw_text import Raw, everything, read_text

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read

# The broken case, how the line to blame starts, the field, and words of the cause.
BROKEN = [
    (Raw().load(9), "9, '1'", "I", "no bus 9"),
    (Raw().line(1, 9), "1, 9", "J", "no bus 9"),
    (Raw().transformer((1, 2, 9)), "1, 2, 9", "K", "no bus 9"),
    (Raw().bus(2, name="'AGAIN'"), "2, 'AGAIN'", "I", "duplicate bus 2: it is on line 5"),
    (Raw().bus(-4), "-4", "I", "above 0"),
    (Raw().bus(0), "0, 'BUS", "I", "above 0"),
    (Raw().bus(4.5), "4.5", "I", "whole number"),
    (Raw().bus(4, kind=7), "4, ", "IDE", "one of 1, 2, 3, 4"),
    (Raw().bus(4, name="'OPEN"), "4, ", "NAME", "never closed"),
    (Raw(36).add("switch", "1, 2, '1', 0.1, 'OIL'"), "1, 2, '1'", "RSETNAM", "no rating set OIL"),
    (Raw().load(2, p="lots"), "2, '1'", "PL", "'lots'"),
    (Raw().load(2, q="NaN"), "2, '1'", "QL", "finite"),
    (Raw().generator(2, remote="far"), "2, '1'", "IREG", "'far'"),
    (Raw().line(1, 2, rating=float("nan")), "1, 2", "RATEA", "'nan'"),
    (Raw().load(2, on=2), "2, '1'", "STAT", "one of 0, 1"),
    (Raw().line(1, 2, x="1e999"), "1, 2", "X", "finite"),
    (Raw().line(1, 2, x=""), "1, 2", "X", "there is none"),
    (Raw().transformer((1, 2), {}, {"v": 0}), "0, 0.0", "WINDV2", "above 0"),
    (Raw().transformer((1, 2), units=(1, 4, 1)), "1, 2, 0", "CZ", "one of 1, 2, 3"),
    (Raw().bus(4, 0).transformer((1, 4), units=(2, 1, 1)), "1, 4, 0", "CW", "base kV at bus 4"),
    (Raw().transformer((1, 2), z=(9e6, 0.01, 100), units=(1, 3, 1)), "9000", "X1-2", "below"),
    (Raw().transformer((1, 2), {"v": 1.07, "cod": 1, "n": 10**9}), "1.07", "NTP1", "10,000"),
    (Raw().transformer((1, 2), {"v": 1.07, "table": 4}), "1.07", "TAB1", "no impedance corr"),
    (Raw().transformer((1, 2), {"table": 4}).table(4, [(1, 1), (0.9, 1)]), "4, ", "T2", "rise"),
    (Raw().shunt(2, [(99, 1.0)] * 8, order=1), "2, 1, 1", "N1", "combinations"),
    (Raw().shunt(2, [(10**9, 1.0)]), "2, 1, 0", "N1", "steps"),
]


@pytest.mark.parametrize(("case", "start", "field", "cause"), BROKEN, ids=[b[3] for b in BROKEN])
def test_a_bad_field_is_named(case, start, field, cause, tmp_path):
    with pytest.raises(InputError) as caught:
        case.read(tmp_path)
    error = caught.value
    assert case.text().splitlines()[error.line - 1].startswith(start)
    assert str(error).startswith(f"{tmp_path / 'grid.raw'}, line {error.line}, field {field}: ")
    assert cause in error.cause


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("0, 0, 33", "SBASE"),
        ("0, 100, 37", "revision 37 is not supported"),
        ("0, 100 / PSS/E-26.2", "revision 26 is not supported"),
        ("<html>", "IC"),
    ],
)
def test_a_bad_header(header, cause, tmp_path):
    with pytest.raises(InputError, match=f"line 1.*{cause}"):
        read_text(tmp_path, header + "\n" + Raw().text().split("\n", 1)[1])


@pytest.mark.slow
@pytest.mark.parametrize("revision", [30, 33, 35])
def test_a_file_cut_anywhere_is_refused_or_has_lost_nothing(revision, tmp_path):
    text = everything(revision).text()
    whole, refused = read_text(tmp_path, text), 0
    for size in range(1, len(text), 7):
        try:
            assert read_text(tmp_path, text[:size]) == whole
        except InputError as error:
            assert error.line
            refused += 1
    assert refused > len(text) / 8


@pytest.mark.parametrize(
    ("real", "stated"), [(33, 35), (35, 33), (33, 30), (32, 34), (34, 35), (35, 36), (36, 35)]
)
def test_a_wrong_revision_is_not_read_as_another_grid(real, stated, tmp_path):
    text = everything(real).text().replace(f"0, 100.0, {real}", f"0, 100.0, {stated}")
    with pytest.raises(InputError):
        read_text(tmp_path, text)


def test_bad_options_and_paths(tmp_path):
    with pytest.raises(InputError, match=r"there is no \.raw, \.m or \.mat file here"):
        read(tmp_path)
    with pytest.raises(InputError, match="dialect must be"):
        Raw().read(tmp_path, dialect="go3")
    with pytest.raises(InputError, match="rating must be"):
        Raw().read(tmp_path, rating="D")
