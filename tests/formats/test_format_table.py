import re

import pytest

import pyomo_imbd as imbd
from pyomo_imbd.formats import cases


def test_a_new_format_is_one_entry(tmp_path, monkeypatch):
    def read_buses(path):
        return imbd.Network([imbd.Bus(int(word)) for word in path.read_text().split()[1:]])

    entry = cases.Format("bus list", read_buses, (), (".buses",), re.compile(rb"^BUSES"))
    monkeypatch.setattr(cases, "FORMATS", (*cases.FORMATS, entry))
    with pytest.raises(imbd.InputError, match=r"no \.raw, \.m, \.mat or \.buses file"):
        imbd.read(tmp_path)
    for name in "north.buses", "north.txt":
        (tmp_path / name).write_text("BUSES 4 7")
    for case in tmp_path / "north.buses", tmp_path / "north.txt", tmp_path:
        assert list(imbd.read(case).bus_index) == [4, 7]
    with pytest.raises(imbd.InputError, match="a rating can be chosen only"):
        imbd.read(tmp_path, rating="B")
