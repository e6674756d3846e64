"""XLA's real compilers take every path, and what they make has the right form."""

import re

import jax
import pytest

from tests.accelerators.compilers import compile_for, mesh_of
from tests.accelerators.jobs import JOBS, Job
from tests.pages import readme_results

pytestmark = pytest.mark.compilers
on_both = pytest.mark.parametrize("chip", ["A100", "v5e"])
on_the_tpu = pytest.mark.parametrize("chip", ["v5e"])

SMALL = (
    "scalar",
    "discrete",
    "two double wells",
    "traced args",
    "from_proposal",
    "from_log_concave under vmap",
    "sample_each with a proposal",
    "chain, built and drawn",
    "truncated normal",
    "fit",
    "simulator",
    "gradient",
)


def assert_stays_on(chip, compiled):
    assert not {"infeed", "outfeed", "send"} & {x.operation for x in compiled.instructions()}
    assert not re.search(r'custom_call_target="[^"]*callback', compiled.text)
    assert compiled.open_loops > 0  # a loop that retries is left, so the draw was compiled


@on_both
@pytest.mark.parametrize("name", SMALL)
def test_compiles(name, chip):
    assert_stays_on(chip, JOBS[name].compile_for(chip, 4096))


@on_both
def test_the_readmes_examples_compile(chip):
    """The second is `sample_each` with no proposal."""
    assert_stays_on(chip, compile_for(chip, lambda _: readme_results(), lambda: (0,)))


@on_both
def test_a_sharded_draw_compiles_and_exchanges_no_draws(chip):
    n, mesh = 1 << 16, mesh_of(chip)
    rows = jax.NamedSharding(mesh, jax.P("rows"))
    job = Job(lambda key, n, it: it.sample(key, n, out_sharding=rows), JOBS["scalar"].inputs)
    compiled = job.compile_for(chip, n, jax.NamedSharding(mesh, jax.P()))
    assert_stays_on(chip, compiled)
    exchanges = [each for each in compiled.instructions() if each.operation.startswith("all-")]
    assert exchanges and max(each.size for each in exchanges) < 256


@on_the_tpu
@pytest.mark.parametrize(
    ("name", "n", "most"), [("scalar", 2**30, 10), ("two double wells", 2**25, 48)]
)
def test_a_large_draw_fits_in_memory(name, n, most, chip):
    assert JOBS[name].compile_for(chip, n).scratch <= most * n


@on_both
def test_a_step_under_a_proposal_makes_no_pass_over_the_output(chip):
    n = 1 << 23
    steps = [x for x in JOBS["from_proposal"].compile_for(chip, n).instructions() if x.open_loops]
    # The kernel with no operand blanks the output after a fault, and is no part of a step.
    whole = [x for x in steps if x.size >= n and x.is_kernel and not x.rest.startswith(")")]
    assert whole and all("scatter" in x.rest for x in whole)  # which writes in place
