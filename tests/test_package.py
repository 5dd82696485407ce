"""The package as a whole: what it imports, and in which direction."""

import ast
import graphlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import zibrmix

PACKAGE = Path(zibrmix.__file__).parent
LAYERS = [
    {"__main__", "cli"},
    {"loading", "planning"},
    {"taxa", "io", "datasets"},
    {"model", "model_set", "results"},
    {"report", "storage"},
    {"inference"},
    {"formula"},
    {"estimation"},
    {"families"},
    {"_core", "_arrays", "_checks", "_dates", "_files", "_notes", "_wording"},
    {"exceptions", "__version__"},
]


def python(script, **options):
    return subprocess.run(
        [sys.executable, "-c", script],
        capture_output=True,
        text=True,
        check=False,
        **options,
    )


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            lead = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((lead + alias.name).split(".") for alias in node.names)


def test_imports_point_down():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = Path(path.relative_to(PACKAGE).parts[0]).stem
        for top, *rest in imports(path):
            assert top != "zibrmix" or depth[rest[0]] >= depth[own], (path, rest)
            if top == "zibrmix" and own == "io":  # readers know nothing of models
                assert rest[0] == "io" or depth[rest[0]] >= depth["_core"], (path, rest)
            assert top != "formulaic" or path.name == "_formulaic.py", path
            assert top != "pandas" or own != "estimation", path


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        name: {".".join(parts[:n]) for parts in imports(path) for n in (-1, None)}
        for name, path in modules.items()
    }
    assert "zibrmix.taxa.report.page" in graph["zibrmix.taxa.results"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError


@pytest.mark.parametrize(
    ("script", "absent"),
    [
        (
            "from zibrmix import *; ZIBRMixed.from_formula('y ~ 1', simulate_data(), "
            "'subject').fit().summary()",
            {"matplotlib", "biom", "distributed", "h5py"},
        ),
        (
            "import zibrmix.cli as c; c.make_parser().format_help()",
            {"numpy", "pandas", "statsmodels"},
        ),
    ],
)
def test_slow_imports_wait_until_they_are_needed(script, absent):
    loaded = set(python(f"{script}; import sys; print(*sys.modules)").stdout.split())
    assert "zibrmix" in loaded and not absent & loaded


def test_the_users_warning_filters_survive_the_lazy_import():
    script = (
        "import warnings, zibrmix as z; warnings.simplefilter('error', UserWarning); "
        "z.ZIBRMixed.from_formula('y ~ 1', z.simulate_data())"
    )
    finished = python(script)
    assert finished.returncode == 1 and "No groups were given" in finished.stderr


def test_an_unbuilt_checkout_says_what_to_do(tmp_path):
    shutil.copytree(
        PACKAGE / "_core",
        tmp_path / "checkout",
        ignore=shutil.ignore_patterns("*.so", "*.pyd"),
    )
    (tmp_path / "checkout" / "kernel.pyx").write_text("# edited")
    assert "pip install -e ." in python("import checkout", cwd=tmp_path).stderr
