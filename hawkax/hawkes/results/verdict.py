"""One verdict on a fit, from the tests of its residuals."""

from dataclasses import dataclass

import numpy as np

from hawkax.core.summary import columns
from hawkax.hawkes.results.checks import Residuals
from hawkax.hawkes.results.residual_tests import REASONS, Check, residual_tests
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.fitted import FittedProcess


@dataclass(frozen=True, repr=False)
class Checks:
    """Some `tests`, which share one `level` by Bonferroni's rule."""

    level: float
    tests: tuple[Check, ...]

    @property
    def failed(self) -> tuple[Check, ...]:
        """The tests that failed, the clearest first."""
        found = (test for test in self.tests if test.p_value < self.level / len(self.tests))
        return tuple(sorted(found, key=lambda test: test.p_value))

    @property
    def passed(self) -> bool:
        """Whether none did."""
        return not self.failed

    def summary(self) -> str:
        """The verdict, the reason of each failure, and every p-value."""
        rows = columns([[test.name, f"p = {test.p_value:.2g}"] for test in self.tests])
        lines = [repr(self)[1:-1] + ".", *(test.reason for test in self.failed), ""]
        return "\n".join([*lines, *("   ".join(row).rstrip() for row in rows)])

    def __repr__(self) -> str:
        names = ", ".join(test.name for test in self.failed)
        return f"<Checks at level {self.level:g}: {f'failed on {names}' if names else 'passed'}>"


def residual_checks(
    process: FittedProcess,
    history: History,
    rescaled: Residuals,
    level: float,
    rng: np.random.Generator,
) -> Checks:
    """The time-rescaling test, and those of its residuals that a record has enough events for."""
    name = "waits" if history.margins is None else "counts"
    first = Check(name, rescaled.chance(), REASONS[name])
    return Checks(level, (first, *residual_tests(process, rescaled.at, rescaled.values, rng)))
