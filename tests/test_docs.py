"""The code in the README and the manual runs, and prints what they say it does."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gopt_cvx as gx
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PYTHON = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.filterwarnings("ignore")  # POT's own
@pytest.mark.parametrize(
    "page", [x for x in PAGES if PYTHON.search(x.read_text())], ids=lambda x: x.name
)
def test_python_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gx.limits, "dense_cells", gx.limits.dense_cells)
    names = {}
    for code, shown in PYTHON.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or doctest.OutputChecker().check_output(
            shown, printed, doctest.ELLIPSIS
        ), printed


def test_shell_examples(tmp_path):
    script = re.search(r"```sh\n(.*?)```", (ROOT / "docs/command-line.md").read_text(), re.DOTALL)[
        1
    ]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert {"plan.png", "path.png", "cases"} <= set(os.listdir(tmp_path))


def test_ci_runs_the_readmes_test_command():
    command = next(line for line in PAGES[0].read_text().splitlines() if "pytest" in line)
    assert command in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("name", gx.__all__)
def test_the_reference_has_every_public_name_and_argument(name):
    found = re.search(rf"`{name}\b(\(.*?\))?(`|\.)", (ROOT / "docs/reference.md").read_text())
    assert found
    if found[1]:
        stated = re.findall(r"(?:^\(|, )\**(\w+)", re.sub(r'\("opt.*?\)', "", found[1]))
        assert stated == list(inspect.signature(getattr(gx, name)).parameters)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda x: x.stem)
def test_notebooks_run_and_are_stored_with_pictures(path, tmp_path):
    import nbclient
    import nbformat

    def pictures():
        outputs = (x for cell in notebook.cells for x in cell.get("outputs", ()))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    stored = pictures()
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert pictures() == stored > 0
