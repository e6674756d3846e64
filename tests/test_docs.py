"""Every Python example runs, and the manual names what exists."""

import inspect
import re

import pytest

import jaxreject as rj
from tests.pages import ROOT, examples, run_examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK_PAGES = ("devices-and-streams", "errors", "reproducibility", "speed")


def case(page):
    is_slow = page.stem not in QUICK_PAGES
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if examples(page)])
def test_examples_run(page):
    run_examples(page)


def test_every_page_opens_with_an_example():
    for page in PAGES:
        if page.stem not in ("benchmarks", "choosing"):
            assert "```python" in page.read_text().partition("\n## ")[0], page.name


def test_links_lead_somewhere():
    for page in PAGES:
        for target, heading in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            path = page.parent / target
            assert path.exists(), (page.name, target)
            if heading:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
                assert heading in anchors, (page.name, heading)


def test_the_api_page_has_every_public_name_with_its_arguments():
    page = (ROOT / "docs" / "api.md").read_text()
    assert all(name in page for name in (*rj.__all__, *rj.proposals.__all__))
    functions = [getattr(rj, name) for name in rj.__all__] + [rj.Sampler.sample, rj.Sampler.stream]
    for function in filter(inspect.isfunction, functions):
        arguments = [name for name in inspect.signature(function).parameters if name != "self"]
        assert f"`{function.__name__}({', '.join(arguments)})`" in page.replace("*, ", "")
