"""The package as a whole: its public names, its layers, and the code in its manual."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

import jaxeq

ROOT = Path(__file__).parents[1]
# Each part may import those before it. A folder that is listed by its own parts is ordered inside too.
ORDER = """
    native source pytrees errors checks topology networks assets driver_classes periods overrides profiles
    case equilibrium formats
    numerics games.horizon games.parameters games.game games.plant games.grid games.roads games.coupling
    solvers engine
    exact.programs exact.conditions exact.milp exact.certificate exact.infeasibility exact
    report api sweeps planning torch cli __main__
"""
NUMERICAL = ("numerics", "games", "solvers", "engine")
APART = {"games.roads": ("games.grid",), "exact": NUMERICAL, "report": NUMERICAL}
SOURCES = {
    ".".join(path.relative_to(ROOT / "jaxeq").with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxeq").rglob("*.py")
    if path.parent.name != "jaxeq" or path.stem != "__init__"
}


def test_every_public_name_loads():
    assert sorted(jaxeq._HOME_OF) == sorted(jaxeq.__all__)
    assert all(callable(getattr(jaxeq, name)) and getattr(jaxeq, name).__doc__ for name in jaxeq.__all__)
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jaxeq.__all__ if f"`{name}" not in manual] == []


def imports(module):
    """The package's modules that this one imports: at its top, in a function, or for type checking alone."""
    for node in ast.walk(ast.parse(SOURCES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "jaxeq":
            for name in node.names:
                inner, outer = f"{node.module}.{name.name}"[6:], node.module[6:]
                yield from [inner] if inner in SOURCES else [outer] * bool(outer)


def within(module, part):
    return f"{module}.".startswith(f"{part}.")


def test_imports_run_one_way():
    def rank(module):
        return next(i for i, part in enumerate(ORDER.split()) if within(module, part))

    edges = [(module, other) for module in SOURCES for other in imports(module)]
    assert len(edges) > 100
    assert [(module, other) for module, other in edges if rank(other) > rank(module)] == []
    for part, others in APART.items():
        assert [(a, b) for a, b in edges if within(a, part) and any(within(b, o) for o in others)] == []
    graphlib.TopologicalSorter({module: set(imports(module)) for module in SOURCES}).prepare()  # no circle


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in SOURCES.values() if path.stem != "__init__")
    assert [name for name, count in names.items() if count > 1] == []


def blocks(page):
    found = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [block for block in found if not block.startswith("# not run")]


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.stem == "days"))
        for page in PAGES
        if blocks(page)
    ],
)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)
    assert "jaxeq" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
