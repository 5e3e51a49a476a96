"""The package as a whole: its public names, its layers, and the code in its manual."""

import ast
import re
from pathlib import Path

import pytest

import jaxeq

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors checks lanes traces compiling linear networks case equilibrium formats",
    "parameters grid roads games routing solvers",
    "report milp model eager sensitivities parties sweeps cli __main__",
]
ORDER = " ".join(LAYERS).split()
APART = {
    "roads": {"grid"},
    "milp": set(LAYERS[1].split()) | {"lanes", "linear"},
    "report": set(LAYERS[1].split()),
}


def test_every_public_name_loads():
    assert sorted(jaxeq._HOME_OF) == sorted(jaxeq.__all__)
    assert all(callable(getattr(jaxeq, name)) and getattr(jaxeq, name).__doc__ for name in jaxeq.__all__)
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jaxeq.__all__ if f"`{name}" not in manual] == []


def test_imports_run_one_way():
    wrong = []
    for path in (ROOT / "jaxeq").rglob("*.py"):
        part = path.relative_to(ROOT / "jaxeq").parts[0].removesuffix(".py")
        statements = ast.parse(path.read_text(encoding="utf-8")).body
        run = [node for node in statements if not ast.unparse(node).startswith("if TYPE_CHECKING:")]
        for node in ast.walk(ast.Module(run, [])):
            if part != "__init__" and isinstance(node, ast.ImportFrom) and node.module.startswith("jaxeq."):
                other = node.module.split(".")[1]
                if ORDER.index(other) > ORDER.index(part) or other in APART.get(part, ()):
                    wrong.append(f"{path.name} imports {node.module}")
    assert wrong == []


def blocks(page):
    found = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [block for block in found if not block.startswith("# not run")]


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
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
