"""Folders, archives, and files of other formats."""

import gzip
import tracemalloc
import zipfile

import pytest
from raw_text import ROP, everything, fed

import pyomo_imbd as imbd
from pyomo_imbd.formats import files
from pyomo_imbd.network import State

MATPOWER = """function mpc = two
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 50 10 0 5 1 1 0 20 1 1.1 0.9];
mpc.gen = [1 50 0 40 -40 1 100 1 90 0];
mpc.branch = [1 2 0.01 0.1 0 60 0 0 1 0 1];
"""
CASES = {"Summer.RAW": everything().text(), "two.m": MATPOWER}


def zipped(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return path


@pytest.mark.parametrize("name", CASES)
def test_a_case_is_the_same_however_it_is_packed(name, tmp_path):
    text, folder = CASES[name], tmp_path / "folder"
    folder.mkdir()
    (folder / name).write_text(text)
    (folder / "notes.txt").write_text("not a case")
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(text.encode()))
    archive = zipped(tmp_path / "a.ZIP", {f"study/{name}": text, f"__MACOSX/study/._{name}": "x"})
    plain = imbd.read(folder / name)
    for path in folder, tmp_path / f"{name}.gz", archive, archive / "study" / name:
        network = imbd.read(path)
        assert (network, network.name) == (plain, plain.name)
        assert all(source.is_file() for source in network.source.paths)


def test_a_zipped_case_finds_its_costs_and_is_written_unpacked(tmp_path):
    members = {"case.raw": fed().text(), "case.rop.gz": gzip.compress(ROP.encode())}
    network = imbd.read(zipped(tmp_path / "north.zip", members))
    assert (network.name, network.source.dialect) == ("north", "go1")
    solved = network.source.solved_files(network, State.stored_in(network))
    assert solved["solved.rop"].decode() == ROP


def test_of_several_cases_one_must_be_named(tmp_path):
    archive = zipped(tmp_path / "a.zip", CASES | {"bad.raw": "0, 0, 33"})
    with pytest.raises(imbd.InputError, match=r"3 cases here \(Summer.RAW, bad.raw, two.m\)"):
        imbd.read(archive)
    with pytest.raises(imbd.InputError, match=r"a.zip.bad.raw, line 1, field SBASE"):
        imbd.read(archive / "bad.raw")
    with pytest.raises(imbd.InputError, match="no such file"):
        imbd.read(archive / "winter.raw")


@pytest.mark.parametrize("name", ["big.raw.gz", "big.zip", "costs.xlsx"])
def test_the_limit_on_size_holds_while_unpacking(name, tmp_path, monkeypatch):
    path, blanks = tmp_path / name, b" " * 30_000_000
    if name.endswith("gz"):
        path.write_bytes(gzip.compress(blanks, 1))
    else:
        zipped(path, {"big.raw": blanks})
    network = fed().read(tmp_path)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 1_000_000)
    tracemalloc.start()
    try:
        with pytest.raises(imbd.InputError, match=r"unpacked, .* limit of 1 MB"):
            imbd.read(network, costs=path) if name.endswith("xlsx") else imbd.read(path)
        assert tracemalloc.get_traced_memory()[1] < len(blanks) / 2
    finally:
        tracemalloc.stop()


def test_a_broken_archive_is_refused(tmp_path):
    whole = zipped(tmp_path / "whole.zip", {"a.m": MATPOWER}).read_bytes()
    for name, data in ("cut.zip", whole), ("cut.m.gz", gzip.compress(MATPOWER.encode())):
        (tmp_path / name).write_bytes(data[:-30])
        with pytest.raises(imbd.InputError, match="damaged or cut short"):
            imbd.read(tmp_path / name)
    with pytest.raises(imbd.InputError, match="unpack it first"):
        imbd.read(zipped(tmp_path / "b.zip", {"a.m": MATPOWER}, zipfile.ZIP_BZIP2))


@pytest.mark.parametrize(
    ("name", "content", "format"),
    [
        ("tiny.rawx", b'{\n "network": {"caseid": {}}}', "RAWX"),
        ("renamed.raw", b'{\n "network": {"caseid": {}}}', "RAWX"),
        ("summer.sav", b"\0\1\2", "saved case"),
        ("summer.EPC", b"title\n!\n", "PSLF"),
        ("grid_EQ.xml", b"<?xml version='1.0'?>", "CGMES"),
        ("ieee14.txt", b" 08/19/93 UW\nBUS DATA FOLLOWS\n", "Common Data Format"),
    ],
)
def test_another_format_is_refused_by_its_name(name, content, format, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(imbd.InputError, match=f"this is .*{format}"):
        imbd.read(tmp_path / name)
