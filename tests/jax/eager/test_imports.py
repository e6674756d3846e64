import pathlib

import jaxreject._jax


def test_the_other_jax_tools_do_not_import_the_interpreter():
    root = pathlib.Path(jaxreject._jax.__file__).parent
    others = [path for path in root.rglob("*.py") if path.parent.name != "eager"]
    assert [path for path in others if "_jax.eager" in path.read_text()] == []
