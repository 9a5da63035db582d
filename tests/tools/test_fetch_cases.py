"""The download command, against a server on loopback."""

import hashlib
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import fetch_cases
import public_cases
import pytest
from public_cases import CaseFile

CONTENT = b"0, 100.0, 33\r\n"
SHA256 = hashlib.sha256(CONTENT).hexdigest()
FILES = [
    CaseFile("go/x/case.raw", "owner/grids", "abc", "data/x 1.raw", SHA256),
    CaseFile("go/x/case.json", "owner/grids", "HEAD", "data/x.json", ""),
    CaseFile("paper/y.m", "owner/grids", "abc", "y.m", SHA256),
]
RAW, JSON = "/owner/grids/abc/data/x%201.raw", "/owner/grids/HEAD/data/x.json"


@pytest.fixture
def cases(tmp_path, monkeypatch):
    monkeypatch.setenv("IMBD_SHARED", str(tmp_path))
    monkeypatch.setattr(public_cases, "registry", lambda: FILES)
    return tmp_path / "cases"


@pytest.fixture
def site(cases, monkeypatch):
    pages, asked = {RAW: CONTENT, JSON: b"{}", "/owner/grids/abc/y.m": CONTENT}, []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200 if self.path in pages else 404)
            self.end_headers()
            self.wfile.write(pages.get(self.path, b""))

        def log_message(self, *_):
            pass

    def fetch(*arguments):
        return fetch_cases.main([*arguments, "--server", f"http://127.0.0.1:{server.server_port}"])

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield SimpleNamespace(pages=pages, asked=asked, fetch=fetch, server=server)
        server.shutdown()


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_files_are_downloaded_once_and_again_when_damaged(site, cases):
    assert site.fetch() == site.fetch() == 0
    assert len(site.asked) == 2
    (cases / "go/x/case.raw").write_bytes(b"0, 1")
    assert site.fetch() == 0
    assert site.asked[2:] == [RAW]
    assert contents(cases) == {"go/x/case.raw": CONTENT, "paper/y.m": CONTENT}


def test_a_file_with_no_checksum_comes_only_on_request(site, cases, capsys):
    assert site.fetch("go", "--unverified") == 0
    assert contents(cases) == {"go/x/case.raw": CONTENT, "go/x/case.json": b"{}"}
    assert "case.json: NOT verified" in capsys.readouterr().out


def test_a_wrong_file_is_not_kept_and_the_others_still_come(site, cases, capsys):
    site.pages[RAW] = b"something else"
    assert site.fetch() == 1
    assert contents(cases) == {"paper/y.m": CONTENT}
    out, err = capsys.readouterr()
    assert "1 of 2 files" in out
    assert f"{RAW}: its checksum is not {SHA256}" in err


def test_a_missing_file_is_named_with_its_address(site, capsys):
    del site.pages[RAW]
    assert site.fetch("go") == 1
    assert f"{RAW}: the server answered 404" in capsys.readouterr().err


def test_the_newest_revision_stands_in_for_one_that_is_gone(site, cases):
    site.pages[RAW.replace("abc", "HEAD")] = site.pages.pop(RAW)
    assert site.fetch("go") == 0
    assert contents(cases) == {"go/x/case.raw": CONTENT}


def test_a_server_that_is_down_is_reported_once(site, capsys):
    site.server.shutdown()
    site.server.server_close()
    assert site.fetch() == 1
    assert capsys.readouterr().err.count("cannot reach") == 1


def test_a_folder_that_cannot_be_written_is_named(site, cases, capsys):
    cases.touch()
    assert site.fetch() == 1
    assert f"cannot write to {cases}" in capsys.readouterr().err


def test_an_unknown_group_lists_the_known_ones(site, capsys):
    with pytest.raises(SystemExit):
        site.fetch("papers")
    assert "choose from go, paper" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("required", "outcome"), [("", pytest.skip.Exception), ("1", pytest.fail.Exception)]
)
def test_a_test_without_its_case_names_the_command(
    site, cases, shared, monkeypatch, required, outcome
):
    monkeypatch.setenv("CI", "true")
    monkeypatch.setenv("IMBD_REQUIRE_CASES", required)
    site.fetch("go")
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception)) as raised:
        shared / "cases/paper"
    assert raised.type is outcome and "`python tools/fetch_cases.py paper`" in str(raised.value)
    assert public_cases.find("go/x") == cases / "go/x"


def test_without_the_variable_the_cases_are_in_the_cache(monkeypatch):
    monkeypatch.delenv("IMBD_SHARED", raising=False)
    assert "pyomo-imbd" in public_cases.folder().parts[-3:]


def test_the_registry_is_well_formed():
    files = public_cases.registry()
    assert len({file.name for file in files}) == len(files)
    assert all(re.fullmatch("([0-9a-f]{64})?", file.sha256) for file in files)


@pytest.mark.parametrize("group", sorted({file.group for file in public_cases.registry()}))
def test_the_cases_in_use_are_the_registered_ones(group, shared):
    folder = (shared / "cases" / group).parent
    for file in public_cases.registry():
        if file.group == group and file.sha256:
            digest = hashlib.sha256((folder / file.name).read_bytes()).hexdigest()
            assert digest == file.sha256, file.name
