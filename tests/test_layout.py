"""The rules of docs/architecture.md that no linter checks."""

import ast
import collections
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = sorted((ROOT / "fem_rom").rglob("*.py"))


def test_no_class_name_is_used_twice():
    nodes = (node for path in MODULES for node in ast.walk(ast.parse(path.read_text())))
    counts = collections.Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_folder_has_much_more_than_a_dozen_modules():
    counts = collections.Counter(path.parent for path in MODULES if path.name != "__init__.py")
    assert max(counts.values()) <= 14


def test_every_folder_is_installed():
    packages = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {".".join(path.parent.relative_to(ROOT).parts) for path in MODULES} <= set(packages)


def test_the_files_that_the_architecture_names_exist():
    names = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text())
    assert len(names) > 20
    assert [name for name in names if not any(ROOT.glob(name)) and not any(ROOT.glob(f"fem_rom/**/{name}"))] == []


def test_no_tuning_constant_is_set_twice():
    tree = ast.parse((ROOT / "fem_rom/reduction/tuning.py").read_text())
    names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []
