import ast
import sys

from helpers import ROOT, run

import dcbms

BASICS = {"arrays", "errors", "limits", "notices", "progress", "text", "__version__"}
ON_EXECUTORS = {"stats": set(), "io": set(), "terms": {"stats", "io"}}
ON_EXECUTORS["passes"] = {*ON_EXECUTORS}
FOR_RESULTS = {*ON_EXECUTORS, "settings", "result"}
MAY_IMPORT = {
    **ON_EXECUTORS,
    **{name: set() for name in (*BASICS, "settings")},
    "engine": {"io", "passes.base"},
    "jobfile": {"settings"},
    **dict.fromkeys(["result", "store", "analysis"], FOR_RESULTS),
    "present": {*FOR_RESULTS, "analysis"},
    "datasets": {"io", "stats", "store"},
    "workflow": {*FOR_RESULTS, "analysis", "engine", "store", "present"},
    "api": {"settings", "result", "store", "present", "workflow"},
    "commands": {"datasets", "io", "jobfile", "settings", "result", "store", "present", "workflow"},
    "ml": {"api", "settings"},
    "cli": {"commands", "settings"},
    "__init__": {"api"},
    "__main__": {"cli"},
}


def imports(path):
    """The dotted names that a file imports, at its top or within functions."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def files_by_layer():
    for path in (ROOT / "dcbms").rglob("*.py"):
        yield path.relative_to(ROOT / "dcbms").parts[0].removesuffix(".py"), path


def test_each_layer_imports_only_what_it_may():
    for layer, path in files_by_layer():
        allowed = tuple(f"dcbms.{name}." for name in (*MAY_IMPORT[layer], *BASICS, layer))
        own = [name for name in imports(path) if name.startswith("dcbms.")]
        assert [name for name in own if not f"{name}.".startswith(allowed)] == [], path


def test_executors_need_only_numpy_scipy_pyarrow_and_pandas():
    """Every other installed package is made unimportable, as on a bare executor."""
    modules = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for layer, path in files_by_layer()
        if layer in ON_EXECUTORS and path.stem != "__init__"
    ]
    code = f"""
import sys
from importlib.metadata import packages_distributions

allowed = {{"dcbms", "numpy", "scipy", "pyarrow", "pandas", "dateutil", "six", "pytz", "tzdata"}}
others = packages_distributions().keys() - allowed - sys.stdlib_module_names
sys.modules.update(dict.fromkeys(others))
import dcbms.engine.spark.tasks, dcbms.engine.base, {", ".join(modules)}
print(*others)
"""
    assert "pydantic" in run(sys.executable, "-c", code).stdout.split()


def test_the_public_names():
    assert dir(dcbms) == ["DcbmsError", "Fit", "fit", "load"]
