"""The Python blocks of each page run, in order, as one script."""

import inspect
import re

import pytest
from cases import WORLD
from launching import ROOT

import mpc_fenicsx as mpc

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)))
@pytest.mark.long
def test_code_runs(page, folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    names = {}
    exec("\n".join(blocks(page)), names)
    assert WORLD.allgather(names["run"].cost) == [names["run"].cost] * WORLD.size
    assert names["run"].steps["residual"].max() <= 1e-6


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", PAGES[page].read_text())
    assert [link for link in links if not (PAGES[page].parent / link).exists()] == []


@pytest.mark.parametrize("name", [name for name in mpc.__all__ if name[0] != "_"])
def test_the_api_page_names_every_argument(name):
    words = set(re.findall(r"\w+", PAGES["api.md"].read_text()))
    is_result = name in ("Run", "Trajectory", "SolverError")
    arguments = [] if is_result else inspect.signature(getattr(mpc, name)).parameters
    assert {name, *arguments} - words == set()
