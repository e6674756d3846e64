"""Every Python example runs, and the manual names what exists."""

import re

import pytest

import jaxreject as rj
from tests.pages import ROOT, examples, run_examples

DOCS = ROOT / "docs"
MANUAL = sorted(DOCS.rglob("*.md"))
PAGES = [ROOT / name for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")] + MANUAL
QUICK_PAGES = ("devices-and-streams", "errors", "reproducibility", "speed")


def case(page):
    is_slow = page.stem not in QUICK_PAGES
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * is_slow)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page).lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def generated_names(page):
    """The objects whose docstrings mkdocstrings puts on this page."""
    return re.findall(r"^::: (\S+)", page.read_text(), re.MULTILINE)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if examples(page)])
def test_examples_run(page):
    run_examples(page)


def test_every_page_opens_with_an_example():
    for page in [ROOT / "README.md", *MANUAL]:
        if page.stem not in ("benchmarks", "choosing") and not generated_names(page):
            assert "```python" in page.read_text().partition("\n## ")[0], page.name


def test_links_lead_somewhere():
    for page in PAGES:
        for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            assert not heading or heading in anchors(path), (page.name, heading)


def test_the_reference_has_every_public_name():
    documented = {name for page in MANUAL for name in generated_names(page)}
    assert {f"jaxreject.{name}" for name in (*rj.__all__, "plot", "numpyro")} <= documented


@pytest.mark.parametrize("page", ["docs/explanation/architecture.md", "CONTRIBUTING.md"])
def test_every_path_that_is_named_exists(page):
    names = re.findall(r"`([\w./-]+)`", prose(ROOT / page))
    paths = [name for name in names if "/" in name or name.endswith((".py", ".md"))]
    folders = (ROOT, ROOT / "jaxreject")
    assert paths
    assert [path for path in paths if not any((top / path).exists() for top in folders)] == []
