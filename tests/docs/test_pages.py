"""The README and every page in docs/: their Python runs, and their links lead somewhere."""

import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_imbd as imbd
from pyomo_imbd.examples import example_folder
from pyomo_imbd.plugin.registration import OLDEST_PYOMO

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)


def text_of(page):
    return page.read_text(encoding="utf-8")


def script_of(page):
    """A page's examples build on each other. Each keeps its line number, for the traceback."""
    text, script = text_of(page), ""
    for block in FENCED.finditer(text):
        if block[1] == "python":
            script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n")) + block[2]
    return script


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", text_of(page)), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(script_of, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)  # as activated
    shutil.copytree(example_folder(), tmp_path, dirs_exist_ok=True)  # for those that say case.raw
    (tmp_path / "page.py").write_text(script_of(page), encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def unasserted_solves(example):
    """The lines that solve, with no assertion of a status from there to the next such line."""
    waiting, missed = None, []
    for node in sorted(ast.walk(ast.parse(example)), key=lambda node: getattr(node, "lineno", 0)):
        called = ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else None
        if called in ("solve", "sweep", "stage2") and "plot." not in ast.unparse(node.func):
            missed += [waiting] if waiting else []
            asserted = "assert_optimal_termination(" in example.splitlines()[node.lineno - 1]
            waiting = None if asserted else node.lineno
        elif called == "assert_optimal_termination" or (
            isinstance(node, ast.Assert) and "status" in ast.unparse(node.test)
        ):
            waiting = None
    return [example.splitlines()[line - 1] for line in [*missed, waiting] if line]


def test_a_solve_without_its_assertion_is_found():
    checked = "a = imbd.solve(x)\nassert a.status == 'solved'\n"
    assert unasserted_solves(checked) == []
    assert unasserted_solves(f"imbd.solve(y)\n{checked}") == ["imbd.solve(y)"]
    assert unasserted_solves(f"{checked}b = s.solve(m)\nassert b") == ["b = s.solve(m)"]


@pytest.mark.parametrize("page", [*filter(script_of, PAGES)], ids=lambda page: page.name)
def test_every_example_asserts_its_status(page):
    examples = [block[2] for block in FENCED.finditer(text_of(page)) if block[1] == "python"]
    assert [line for example in examples for line in unasserted_solves(example)] == []


def test_the_installing_advice_has_the_projects_own_bounds():
    project = pytest.importorskip("tomllib").loads(text_of(ROOT / "pyproject.toml"))["project"]
    needed = {name for name in project["dependencies"] if not name.startswith("cyipopt")}
    assert set(re.findall(r'"([\w-]+>=[\w.]+)"', text_of(PAGES[0]))) == needed
    assert "pyomo>={}.{}".format(*OLDEST_PYOMO) in needed
    rows = re.findall(r"`(\w+)` \| `(\S+>=\S+)`", text_of(ROOT / "docs" / "getting-started.md"))
    assert rows
    assert all(project["optional-dependencies"][extra] == [package] for extra, package in rows)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", FENCED.sub("", text_of(page))):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


def test_the_reference_has_every_public_name_option_and_component():
    mentioned = set(re.findall(r"`(\w+)", text_of(ROOT / "docs" / "reference.md")))
    options = {*inspect.signature(imbd.solve).parameters, *inspect.signature(imbd.read).parameters}
    m = imbd.build_model(imbd.example("grid6"))
    kinds = (pyo.Param, pyo.Var, pyo.Expression, pyo.Constraint, pyo.Objective)
    components = {component.name for component in m.component_objects(kinds, descend_into=False)}
    assert {*imbd.__all__, *options, *components} - mentioned <= {"case", "reading"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_names_only_scripts_and_modules_that_exist(page):
    folders = [path for path in (ROOT / "pyomo_imbd").iterdir() if path.is_dir()]
    ours = "|".join(["benchmarks", "tools", "tests", "data", *(path.name for path in folders)])
    for name in re.findall(rf"(?<![\w/])(?:pyomo_imbd/)?((?:{ours})/[\w/]+\.py)", text_of(page)):
        assert (ROOT / name).exists() or (ROOT / "pyomo_imbd" / name).exists(), name
    assert "../shared" not in text_of(page)
