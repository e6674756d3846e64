"""The Python examples in the README and the manual."""

import pathlib
import re

ROOT = pathlib.Path(__file__).parent.parent


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_examples(page):
    """Returns the names that they define."""
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    return namespace


def readme_results():
    names = run_examples(ROOT / "README.md")
    return names["result"], names["each"]
