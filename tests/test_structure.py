"""What docs/architecture.md promises to someone who extends the package."""

import ast
import inspect
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import trnnm_cli
from trnnm_cli.jobs.job import Options
from trnnm_cli.media.formats import IMAGE_FORMATS
from trnnm_cli.restore.methods import METHODS, SOLVER_OPTIONS, Method
from trnnm_cli.solvers.completion import Solution

PACKAGE = Path(trnnm_cli.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
FORMAT_MODULES = {f"trnnm_cli.media.{row.module}" for row in IMAGE_FORMATS.values()}
LOADED_BY_NAME = {
    "trnnm_cli": {"trnnm_cli.api"},
    "trnnm_cli.media.convert": FORMAT_MODULES,
    "trnnm_cli.media.registry": FORMAT_MODULES,
    "trnnm_cli.restore.tensors": {
        f"trnnm_cli.{row.module}" for row in METHODS.values() if row.completes_tensors
    },
    "trnnm_cli.restore.tiles": {f"trnnm_cli.{row.module}" for row in METHODS.values()},
}
"""What each module that computes a name for `import_module` can load."""


def imports_of(module):
    """Yields every name that a module imports, also inside functions or through `import_module`."""
    path = MODULES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{origin}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else origin for name in names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            if isinstance(node.args[0], ast.Constant):
                yield node.args[0].value
            elif module != "trnnm_cli.media.arrays":  # It loads only optional libraries.
                yield from LOADED_BY_NAME[module]


def test_there_is_no_import_cycle():
    graph = {module: MODULES.keys() & set(imports_of(module)) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)  # A CycleError names the cycle.


def test_the_python_calls_name_every_solver_option():
    assert set(SOLVER_OPTIONS) <= inspect.signature(trnnm_cli.inpaint).parameters.keys()
    of_tensors = {name for row in METHODS.values() if row.completes_tensors for name in row.options}
    assert of_tensors <= inspect.signature(trnnm_cli.complete).parameters.keys()


def test_inpaint_file_names_every_option_with_its_default():
    parameters = inspect.signature(trnnm_cli.inpaint_file).parameters
    assert Options().keywords().items() <= {name: one.default for name, one in parameters.items()}.items()


def test_a_method_is_a_module_and_a_row(monkeypatch):
    def solve(problem, rank):
        return Solution(np.full_like(problem.start, problem.start.max()), rank, True)

    module = SimpleNamespace(defaults=lambda shape: {"rank": len(shape)}, solve=solve)
    monkeypatch.setitem(sys.modules, "trnnm_cli.solvers.greatest", module)
    row = Method("a test", "solvers.greatest", {"rank": None, "tol": 0, "max_iter": 9}, max_rank=5)
    monkeypatch.setitem(METHODS, "greatest", row)

    tensor = np.arange(24.0).reshape(2, 3, 4)
    result = trnnm_cli.complete(tensor, tensor == 7, method="greatest")
    assert (result.data[0, 1, 3], result.details["rank"], result.iterations) == (pytest.approx(23), 3, 3)
    with pytest.raises(trnnm_cli.UsageError, match="`d` is not an option of the greatest method"):
        trnnm_cli.inpaint(tensor, tensor == 7, method="greatest", d=1)


@pytest.mark.parametrize("call", [trnnm_cli.inpaint, trnnm_cli.complete])
def test_an_unknown_method_runs_no_other(call):
    with pytest.raises(trnnm_cli.UsageError, match="unknown `method` 'ring'"):
        call(np.ones((4, 4)), np.eye(4, dtype=bool), method="ring")


def private_methods(cls):
    """Returns the names of the private methods and properties that a class itself defines."""
    return {
        name
        for name, member in vars(cls).items()
        if name.startswith("_") and not name.endswith("_") and hasattr(member, "__get__")
    }


def test_no_subclass_overrides_a_private_method():
    classes = {
        member
        for module in MODULES
        for member in vars(import_module(module)).values()
        if inspect.isclass(member) and member.__module__ == module
    }
    overrides = [
        f"{cls.__name__} overrides {base.__name__}.{name}"
        for cls in classes
        for base in classes.intersection(cls.__mro__[1:])
        for name in private_methods(base) & vars(cls).keys()
    ]
    assert classes and overrides == []


def test_the_top_level_has_at_most_five_modules():
    modules = sorted(path.name for path in PACKAGE.glob("*.py"))
    assert len(modules) <= 5, modules
