"""The rules that override or adjust a score in the Hawkes fit, and how to switch each one off.

The library has no switch for these. A rule is switched off by one change to a copy of its source.
"""

from typing import NamedTuple


class Rule(NamedTuple):
    """Text in a file of hawkax/hawkes, its replacement, and the cases that the rule touches."""

    file: str
    text: str
    replacement: str
    cases: tuple[str, ...]


_SHOCKS = ("main shocks", "miyagi", "miyagi, marks", "ogata", "marks: unrecorded events")
_DOUBTS = ("drifts, few events", "slow: from empty")
_TAKE_OFFS = ("drifts, few events", "slow: take-off")
_TAILS = ("kernel: exp", "kernel: gamma", "kernel: omori")
_EXPONENTIAL = ("drifts, exponential method", "slow: take-off, exponential method")
_LINKS = ("links: sparse", "links: weak", "links: none")
_SHIFTING = ("places: shifting, heavy tail", "SCEDC_30")
RULES = {
    "no drift under aftershocks": Rule(
        "backgrounds/aftershocks.py",
        "return bool(taken.any() and",
        "return bool(False and",
        _SHOCKS,
    ),
    "prior against an aftershock sequence": Rule(
        "backgrounds/aftershocks.py",
        "_NEG_LOG_PRIOR = 5.0",
        "_NEG_LOG_PRIOR = 0.0",
        ("grasshopper", *_SHOCKS),
    ),
    "prior against unseen events": Rule(
        "selection/under_way.py",
        "_ONGOING = 0.5",
        "_ONGOING = 0.0",
        ("slow: windows", "slow: under way", "drifts, exponential method"),
    ),
    "margin for children that keep to sites": Rule(
        "selection/sites.py",
        "** 0.5 / 2",
        "* 0.0",
        ("places: fine, no triggering", "SanJac_10"),
    ),
    "no inhibition under aftershocks": Rule(
        "selection/inhibition.py", "setup.has_aftershocks or", "False or", _SHOCKS
    ),
    "no inhibition with unrecorded events": Rule(
        "selection/inhibition.py",
        "if problem.frame.detection:",
        "if False:",
        ("marks: unrecorded events", "miyagi, marks"),
    ),
    "prior against a drift": Rule(
        "backgrounds/shapes.py", "neg_log_prior=_CHOSEN + _RARE + ", "neg_log_prior=", _DOUBTS
    ),
    "prior against a drift from few events": Rule(
        "backgrounds/shapes.py", "float(from_few + faster", "float(faster", _TAKE_OFFS
    ),
    "prior against a drift that multiplies": Rule(
        "backgrounds/shapes.py", "from_few + faster**2 / 2", "from_few", _TAKE_OFFS
    ),
    "prior against a rough drift": Rule(
        "terms/drift.py", "1.5 * np.log(2) * setting", "0 * setting", _DOUBTS
    ),
    "short kernels beside a drift": Rule("terms/drift.py", "self.length / 32", "np.inf", _DOUBTS),
    "a drift's leeway in the draws": Rule(
        "selection/loop.py", "np.clip(0.75 * lead, 0, LEEWAY)", "0", _DOUBTS
    ),
    "a drift's leeway for other methods": Rule(
        "planning.py", "first.chance < expit(LEEWAY)", "False", _EXPONENTIAL
    ),
    "unlikely backgrounds are dropped": Rule(
        "selection/loop.py", "_IDLE = 0.03", "_IDLE = 1e-9", _DOUBTS
    ),
    "prior against a cycle": Rule(
        "backgrounds/shapes.py",
        "_CHOSEN if name in calendar else np.log(frequency) + 3",
        "0.0",
        ("faint cycle", "kernel: echo", "kernel: none", "comcat", "grasshopper"),
    ),
    "a strong cycle is not weighed": Rule(
        "backgrounds/shapes.py",
        "_DECISIVE = 10.0",
        "_DECISIVE = np.inf",
        ("cycles", "cycles, no triggering", "grasshopper"),
    ),
    "a constant beside a cycle": Rule(
        "backgrounds/shapes.py",
        'return self.family.kind == "periodic"',
        "return False",
        ("cycles", "cycles, no triggering"),
    ),
    "short supports are dropped": Rule(
        "inference/refinement.py",
        "if explodes else drop_short_supports(",
        "if True else drop_short_supports(",
        _TAILS,
    ),
    "a heavy tail is carried on": Rule(
        "inference/kernel_end.py",
        "if not is_heavy(stage):",
        "if True:",
        ("kernel: omori", "marks", "ogata", "miyagi", "comcat"),
    ),
    "an explosive fit keeps every end": Rule(
        "inference/refinement.py", "and stage.ratio > 1", "and False", ("slow: take-off",)
    ),
    "each end weighs as its best prior": Rule(
        "inference/lattice.py",
        "odds *= best[cuts] / np.bincount(cuts, odds)[cuts]",
        "pass",
        ("kernel: exp", "kernel: omori", "slow: take-off"),
    ),
    "prior against a late end": Rule(
        "terms/kernel_priors.py",
        "np.log1p(end * census.rate * self.background) / 2",
        "0",
        ("kernel: exp", "kernel: omori", "kernel: none"),
    ),
    "prior against an end beyond a tenth of the record": Rule(
        "terms/kernel_priors.py",
        "2 * max(np.log(end / usual), 0) ** 2",
        "0",
        ("kernel: omori", "drifts, few events", "coal"),
    ),
    "prior against an abrupt end": Rule(
        "terms/kernel_priors.py",
        "total += _ABRUPT_END *",
        "total += 0 *",
        ("kernel: exp", "kernel: gamma", "kernel: box", "kernel: cos"),
    ),
    "links share a shape": Rule("inference/edges.py", "if common.any():", "if False:", _LINKS),
    "a weak link waits for a strong one": Rule(
        "inference/edges.py", "(likely & soon)", "likely", (*_LINKS, "links: twenty types")
    ),
    "a plain deficit skips the exciting fit": Rule(
        "selection/inhibition.py", "and is_plain(problem)", "and False", ("taxi",)
    ),
    "prior against unrecorded events": Rule(
        "inference/completeness.py",
        "_NEG_LOG_PRIOR = 12.0",
        "_NEG_LOG_PRIOR = 0.0",
        ("marks", "marks: unrecorded events", "drift + marks", "ogata, marks"),
    ),
    "a map stays still under heavy tails": Rule(
        "selection/maps.py",
        " and not is_still",
        "",
        _SHIFTING,
    ),
    "a still map may add little triggering": Rule(
        "selection/maps.py", "_FAR_MORE = 0.1", "_FAR_MORE = 1e9", _SHIFTING
    ),
}
