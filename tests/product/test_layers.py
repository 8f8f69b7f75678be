import ast
import re
import sys
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT, run

import dcbms
from dcbms.stats.families import FAMILIES

BASICS = {"arrays", "errors", "limits", "notices", "progress", "text", "__version__"}
ON_EXECUTORS = {"stats": set(), "io": set(), "terms": {"stats", "io"}}
ON_EXECUTORS["passes"] = {*ON_EXECUTORS}
SETTINGS = {"settings", "setting_sizes", "command_settings"}
FOR_RESULTS = {*ON_EXECUTORS, "settings", "result"}
MAY_IMPORT = {
    **ON_EXECUTORS,
    **{name: set() for name in (*BASICS, "setting_sizes")},
    "settings": {"setting_sizes"},
    "engine": {"io", "passes.base"},
    "command_settings": {"settings"},
    "jobfile": SETTINGS,
    **dict.fromkeys(["result", "store", "analysis"], FOR_RESULTS),
    "present": {*FOR_RESULTS, "analysis"},
    "datasets": {"io", "stats", "store"},
    "workflow": {*FOR_RESULTS, *SETTINGS, "analysis", "engine", "store", "present"},
    "api": {*SETTINGS, "analysis", "result", "store", "present", "workflow"},
    "commands": {"datasets", "io", "jobfile", *SETTINGS, "result", "store", "present", "workflow"},
    "ml": {"api", *SETTINGS},
    "termination": set(),
    "cli": {"commands", "termination", *SETTINGS},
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


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def import_graph():
    """Each module, and those of the package that it imports, lazily or for types too."""
    paths = {module_name(path): path for _, path in files_by_layer()}
    graph = {}
    for module, path in paths.items():
        # `from dcbms import __version__` needs nothing that the package loads on first use.
        names = [name for name in imports(path) if name != "dcbms.__version__"]
        graph[module] = {name if name in paths else name.rpartition(".")[0] for name in names}
        graph[module] &= paths.keys()
    return graph


@pytest.mark.parametrize("depth", [2, 3, None], ids=["layers", "folders", "modules"])
def test_imports_run_in_no_circle(depth):
    def unit(module):
        return ".".join(module.split(".")[:depth])

    graph = {}
    for module, imported in import_graph().items():
        graph.setdefault(unit(module), set()).update(set(map(unit, imported)) - {unit(module)})
    order = list(TopologicalSorter(graph).static_order())  # which raises on a circle
    assert order.index("dcbms.errors") < order.index("dcbms.api")


def asks_which_family(source):
    """The lines that test a family's name, its type or its absence, or look up its name."""
    classes = {type(family).__name__ for family in FAMILIES.values()}

    def is_a_name(node):
        return isinstance(node, ast.Constant) and node.value in FAMILIES

    def is_a_family(node):
        return re.search(r"\bfamily('\]|\.name)?$", ast.unparse(node))

    for node in ast.walk(ast.parse(source)):
        tested = []
        if isinstance(node, ast.Compare):
            tested = [node.left, *node.comparators]
        elif isinstance(node, ast.If | ast.IfExp | ast.While):
            tested = [node.test]
        elif isinstance(node, ast.Match):
            tested = [node.subject]
        elif isinstance(node, ast.BoolOp):
            tested = node.values
        elif isinstance(node, ast.Dict):
            tested = [key for key in node.keys if key and is_a_name(key)]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in (
            "isinstance",
            "type",
            "bool",
        ):
            tested = node.args
        inside = [part for each in tested for part in getattr(each, "elts", [each])]
        named = isinstance(node, ast.alias) and node.name in classes
        if named or any(is_a_name(each) or is_a_family(each) for each in inside):
            yield node.lineno


@pytest.mark.parametrize(
    "source",
    [
        "a = 1 if design.family else 2",
        "if not plan.family: pass",
        "a = family is None",
        "a = summary['family'] != kind",
        "a = design.family.name == other",
        "a = kind in ('binomial', 'poisson')",
        "a = {'gaussian': 1.0}[kind]",
        "a = size and design.family",
        "a = isinstance(law.family, kind)",
        "from dcbms.stats.families.poisson import Poisson",
    ],
)
def test_a_question_about_the_family_is_seen(source):
    assert list(asks_which_family(source)) == [1]


def test_only_the_families_and_the_refused_pairs_ask_which_family_a_fit_has():
    asking = []
    for _, path in files_by_layer():
        source = re.sub(r"(?ms)^REFUSED_PAIRS\b.*?^[)\]]", "", path.read_text())
        if path.parent.name != "families":
            asking += [f"{module_name(path)}:{line}" for line in asks_which_family(source)]
    assert asking == []


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for _, path in files_by_layer()
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []
    assert "Family" in names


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
