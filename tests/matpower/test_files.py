import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import files
from pyomo_imbd.formats.csv_text import as_text, from_text

ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_text_is_read_and_stored_again_however_it_was_saved(tmp_path, encoding, newline):
    lines = ["bus,name", "", "1,Écluse … 5 €"]
    data = "".join(line + newline for line in lines).encode(encoding)
    (tmp_path / "a").write_bytes(data)
    file = files.read_text(tmp_path / "a")
    assert file.lines == lines
    assert file.encode(file.lines) == data


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"PK\3\4\0\0\1\2abcdefgh", "not a text file"),
        (b"\xff\xfea\0b", "cut short"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        files.read_text(tmp_path / "a")


def test_missing_files_folders_and_huge_files_are_refused(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(files.MAX_FILE_BYTES + 1)
    for name, cause in ("absent", "no such file"), ("", "folder"), ("huge", "limit of 250 MB"):
        with pytest.raises(InputError, match=cause):
            files.read_text(tmp_path / name)


def test_a_sibling_is_found_in_any_letter_case(tmp_path):
    (tmp_path / "CASE.Json").write_text("{}")
    assert files.sibling(tmp_path / "case.raw", ".json").read_text() == "{}"
    assert files.sibling(tmp_path / "case.raw", ".rop") is None


def test_an_input_is_never_written_over_even_by_another_name(tmp_path):
    (tmp_path / "case.m").write_text("mine")
    (tmp_path / "link").symlink_to(tmp_path)
    with pytest.raises(InputError, match="input file"):
        files.write_atomically(tmp_path / "link/case.m", b"new", inputs=[tmp_path / "case.m"])
    assert (tmp_path / "case.m").read_text() == "mine"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    files.write_atomically(tmp_path / "a", b"old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(InputError, match="No space"):
        files.write_atomically(tmp_path / "a", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@settings(derandomize=True, database=None, deadline=None)
@given(st.text("'=+-@\t a1"))
def test_text_never_becomes_a_formula_and_comes_back_whole(text):
    assert not as_text(text).lstrip().startswith(tuple("=+-@"))
    assert from_text(as_text(text)) == text
