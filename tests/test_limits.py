import re
import sys

import pytest

from experiments import limits


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.slow
def test_every_size_limit_refuses_under_a_4_gb_cap_and_names_a_remedy():
    messages = {name: message for name, (_, message) in limits.refusals(0).items()}
    form = re.compile(r"(GB, and [0-3]\.\d are free|limit of [\d,]+.*|about \S+); \w|at most 512")
    assert {name: text for name, text in messages.items() if not form.search(text)} == {}


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.parametrize("work", ["gp_quadrature", "hawkes_gibbs"])
@pytest.mark.slow
def test_the_largest_work_that_a_guard_lets_through_finishes(work):
    assert limits.edge(work=work, seed=0)["size"] > 1000
