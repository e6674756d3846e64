"""The layers of the package, and what each may know."""

import ast
import collections
import pathlib
import re

import jaxreject

ROOT = pathlib.Path(jaxreject.__file__).parent
PUBLIC = ["__main__", "_trials", "numpyro", "plot", "proposals", "__init__"]
PRIVATE = "_api _autodiff _envelopes _proposals _result _engine _density _intervals _status _jax"
LAYERS = [*PUBLIC, *PRIVATE.split()]
MODULES = {path.relative_to(ROOT).with_suffix(""): path for path in ROOT.rglob("*.py")}


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


def imports(path):
    """Dotted names below the package, as lists."""
    names = [alias.name for node in nodes(path, ast.Import) for alias in node.names]
    for node in nodes(path, ast.ImportFrom):
        assert not node.level
        names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [name.split(".")[1:] for name in names if name.startswith("jaxreject.")]


def test_imports_point_one_way():
    for module, path in MODULES.items():
        lower = LAYERS[LAYERS.index(module.parts[0]) :] + ["proposals"] * (
            module.name == "__init__"
        )
        assert {name[0] for name in imports(path)} <= set(lower), module


def test_only_constructors_name_a_kind_of_envelope():
    constructors = {"_api/constructors", "_api/searches", "_api/each", "_api/simulators"}
    for module, path in MODULES.items():
        if module.parts[0] != "_envelopes" and module.as_posix() not in constructors:
            assert {name[1] for name in imports(path) if name[0] == "_envelopes"} <= {"base"}, (
                module
            )


def test_no_two_classes_share_a_name():
    names = [node.name for path in MODULES.values() for node in nodes(path, ast.ClassDef)]
    counts = collections.Counter(name.lstrip("_") for name in names)
    assert [name for name, count in counts.items() if count > 1] == []


def test_one_module_knows_the_device():
    asks = re.compile(r"default_backend|device_kind|platform_dependent|jax\.devices|\.platform\b")
    askers = [
        module.as_posix() for module, path in MODULES.items() if asks.search(path.read_text())
    ]
    assert askers == ["_jax/xla/device"]
