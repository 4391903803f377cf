"""Runs the manual: each page's Python blocks and pyomo-mersp commands, in an empty folder.

A block marked title="fragment" is not run. A command ends with status 0, or with N where its line
ends in the comment "# exit status N".
"""

import argparse
import json
import re
import shlex
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from pyomo_mersp_cli import main
from pyomo_mersp_cli.exit_codes import ExitCode
from pyomo_mersp_cli.parser import build_parser

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOK = ROOT / "examples/readings_to_map.ipynb"
BLOCK = re.compile(r"^```(\w*)([^\n]*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^pyomo-mersp ((?:.*\\\n)*.*)", re.MULTILINE)


def steps(page):
    """(language, first line, code) for each block to run."""
    text = page.read_text(encoding="utf-8")
    if page == NOTEBOOK:
        cells = json.loads(text)["cells"]
        return [("python", 0, "".join(c["source"])) for c in cells if c["cell_type"] == "code"]
    return [
        (block[1], text.count("\n", 0, block.start(3)), block[3])
        for block in BLOCK.finditer(text)
        if "fragment" not in block[2]
        and (block[1] == "python" or (block[1] in ("sh", "bash") and COMMAND.search(block[3])))
    ]


def run_command(line):
    expected = re.search(r"# exit status (\d+)$", line)
    try:
        status = main(shlex.split(line.replace("\\\n", " "), comments=True))
    except SystemExit as stop:
        status = stop.code
    assert status == (int(expected[1]) if expected else 0), f"pyomo-mersp {line}"


@pytest.mark.filterwarnings("ignore::pyomo_mersp.data.DataWarning", "ignore:.*non-interactive")
@pytest.mark.parametrize(
    "page", [page for page in [*PAGES, NOTEBOOK] if steps(page)], ids=lambda page: page.name
)
def test_the_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    module = types.ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # for dataclasses and pickle
    try:
        for language, first_line, code in steps(page):
            if language == "python":
                exec(compile("\n" * first_line + code, str(page), "exec"), vars(module))
            else:
                for line in COMMAND.findall(code):
                    run_command(line)
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    links = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", re.sub(r"`[^`]*`", "", prose))
    links += re.findall(r'<img src="([^"]+)"', prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_tutorial_shows_the_answer_that_the_command_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    for line in COMMAND.findall(text)[:2]:
        run_command(line)
    answer = capsys.readouterr().out.rpartition("above")[0]  # a bound varies within the gap
    answer, text = (re.sub(r"(\.\d{4})\d+", r"\1", each) for each in (answer, text))
    assert answer.startswith("Chose 6") and answer in text


def test_every_option_and_exit_code_is_documented():
    text = (ROOT / "docs/command-line.md").read_text(encoding="utf-8")
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = {
        flag
        for command in commands.choices.values()
        for action in command._actions
        for flag in action.option_strings
        if flag.startswith("--")
    }
    assert flags == set(re.findall(r"`(--[a-z-]+)", text)) - {"--version"}
    assert [code for code in ExitCode if f"| {code.value} |" not in text] == []
