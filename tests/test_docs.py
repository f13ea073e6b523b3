"""The Python blocks of each page run as one script, and the API page agrees with the code."""

import ast
import dataclasses
import inspect
import re

from mpi4py import MPI

import pytest
from cases import WORLD, box, unstable
from launching import ROOT
from test_space_time import size

import mpc_fenicsx as mpc
from mpc_fenicsx import compat

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)))
@pytest.mark.long
def test_code_runs(page, folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    if page == "space_time.md" and compat.VERSION < (0, 10):
        pytest.skip("The page is written for the LinearProblem of later versions.")
    names = {}
    exec("\n".join(blocks(page)), names)
    if page == "space_time.md":
        assert 0 < size(names["again"] - names["y"]) < 1e-2 * size(names["y"])
        return
    assert WORLD.allgather(names["run"].cost) == [names["run"].cost] * WORLD.size
    assert names["run"].steps["residual"].max() <= 1e-6


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


API = PAGES["api.md"].read_text()
CALLS = sorted(set(mpc.__all__) - {"Run", "SolverError", "Step", "Trajectory", "__version__"})
REQUIRED = inspect.Parameter.empty


def rows(table):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]


def tables(text):
    """Each table's heading, the paragraph before it, and its rows."""
    paragraphs = text.split("\n\n")
    pairs = zip(paragraphs, paragraphs[1:], strict=False)
    return [(t.split("|")[1].strip(), before, rows(t)) for before, t in pairs if t.startswith("|")]


def documented(name, text):
    """The arguments and defaults in a name's own row, and in the tables of its options."""
    [call] = re.findall(rf"^\| `{name}(\(.*?\))` \|", text, re.MULTILINE)
    given = ast.parse(f"def f{call.replace(', ...', '')}: pass").body[0].args
    padding = [None] * (len(given.args) - len(given.defaults))
    pairs = zip(
        given.args + given.kwonlyargs, padding + given.defaults + given.kw_defaults, strict=True
    )
    found = {argument.arg: default and ast.unparse(default) for argument, default in pairs}
    for heading, before, table in tables(text):
        if heading == "Option" and f"`{name}`" in before:
            found |= {option.strip("`"): default.strip("`") for option, default, _ in table}
    return {key: eval(value, {"MPI": MPI}) if value else REQUIRED for key, value in found.items()}


def offered(name):
    parameters = dict(inspect.signature(getattr(mpc, name)).parameters)
    if parameters.pop("options", None):
        parameters = dict(inspect.signature(mpc.Controller).parameters) | parameters
    return {key: parameter.default for key, parameter in parameters.items()}


@pytest.mark.parametrize("name", CALLS)
def test_the_api_page_gives_each_argument_and_its_default(name):
    assert documented(name, API) == offered(name)


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("Adaptive", "theta=0.5", "theta=0.4"),
        ("Adaptive", ", theta=0.5", ""),
        ("simulate", "| `progress` |", "| `verbose` |"),
        ("solve", "| `rtol` | 1e-6", "| `rtol` | 1e-5"),
    ],
)
def test_that_check_notices_a_slip(name, right, wrong):
    assert documented(name, API.replace(right, wrong)) != offered(name)


def test_the_example_of_petsc_options_runs():
    [options] = re.findall(r'`(\{"ksp_type.*?\})`', API)
    problem, settings = unstable(box(2, 6)), {"horizon": 1, "grid": mpc.Uniform(3)}
    found = mpc.solve(problem, **settings, petsc_options=ast.literal_eval(options))
    assert found.cost == pytest.approx(mpc.solve(problem, **settings).cost)


def listed(heading):
    [table] = [table for first, _, table in tables(API) if first == heading]
    return {name for row in table for name in re.findall(r"`\.?(\w+)", row[0])}


def test_the_api_page_lists_the_members_of_the_results():
    problem, settings = unstable(box(1, 4)), {"horizon": 1, "grid": mpc.Uniform(3)}
    plan, run = mpc.solve(problem, **settings), mpc.simulate(problem, **settings, until=0.5)
    statistics = {field.name for field in dataclasses.fields(plan.statistics)}
    assert listed("Statistic") == statistics
    assert listed("Column") == set(run.steps) - statistics
    shared = {name for name in set(dir(plan)) & set(dir(run)) if name[0] != "_"}
    assert listed("Member of `Trajectory` and `Run`") == shared
    with mpc.Observer(problem, [mpc.Sensor(problem.state, at=0.25, noise=1)], spread=1) as observer:
        members = {name for name in dir(observer) if name[0] != "_"}
    assert listed("Member of `Observer`") == members - {"settings", "checkpoint", "restore"}
    assert listed("Member of the systems") == set(vars(mpc.space_time(problem, [0, 1])))
