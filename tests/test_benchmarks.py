"""The benchmarks are too slow to run here, so this checks that they still fit what they use."""

import ast
import inspect
from importlib import import_module
from pathlib import Path

import pytest

SCRIPTS = {path.stem: path for path in sorted(Path(__file__).with_name("benchmarks").glob("*.py"))}


def nodes(script, kind):
    return [n for n in ast.walk(ast.parse(SCRIPTS[script].read_text())) if isinstance(n, kind)]


def names_in(script):
    """Read, since to import a script would run it."""
    defined = {node.name for node in nodes(script, ast.FunctionDef | ast.ClassDef)}
    return defined | {node.id for node in nodes(script, ast.Name) if type(node.ctx) is ast.Store}


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_benchmark_imports_what_exists_and_calls_it_with_fitting_arguments(script):
    ours = {}
    for node in nodes(script, ast.ImportFrom):
        if node.module in SCRIPTS:
            assert {alias.name for alias in node.names} <= names_in(node.module)
        elif node.module.startswith("mendata_ray"):
            for alias in node.names:
                module = import_module(node.module)
                if not hasattr(module, alias.name):
                    import_module(f"{node.module}.{alias.name}")
                ours[alias.asname or alias.name] = getattr(module, alias.name)
    for call in nodes(script, ast.Call):
        keywords = dict.fromkeys(keyword.arg for keyword in call.keywords)
        unpacks = None in keywords or any(isinstance(arg, ast.Starred) for arg in call.args)
        if getattr(call.func, "id", None) in ours and not unpacks:
            inspect.signature(ours[call.func.id]).bind(*call.args, **keywords)
