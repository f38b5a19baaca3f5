"""The public surface as text. `python -m tests.surface` pins what is new, and writes api.md."""

import dataclasses
import inspect
import re
from pathlib import Path

import equinox as eqx
import typer.main

import hawkax
import hawkax.sklearn
from hawkax.cli.app import app
from hawkax.hawkes.backtesting import Backtest
from hawkax.hawkes.methods import METHODS as HAWKES_METHODS
from hawkax.hawkes.options import Plan
from hawkax.hawkes.results.checks import GoodnessOfFit, Parts
from hawkax.hawkes.results.comparison import Comparison
from hawkax.hawkes.results.forecast import Forecast
from hawkax.hawkes.results.next_event import NextEvent
from hawkax.hawkes.results.parents import Parents
from hawkax.hawkes.terms.fitted import Trial
from hawkax.hawkes.terms.kernel_options import PriorOptions
from hawkax.iv.fitting import METHODS as IV_METHODS

PINNED = Path(__file__).parent / "released" / "surface.txt"
REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"
# Users meet these as results, without importing them.
RESULTS = {
    "hawkes": [Backtest, Comparison, Forecast, GoodnessOfFit, NextEvent, Parents, Parts, Trial]
}
RETURNED = {"Estimate", "FilterModel", "Posterior", "Projection", "Solution", "State", "Status"}
RETURNED |= {cls.__name__ for classes in RESULTS.values() for cls in classes}


def modules():
    inner = [getattr(hawkax, name) for name in hawkax.__all__]
    return [hawkax, *filter(inspect.ismodule, inner), hawkax.sklearn]


def exports(module):
    found = {name: getattr(module, name) for name in module.__all__}
    found |= {cls.__name__: cls for cls in RESULTS.get(module.__name__.split(".")[-1], ())}
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


def signature(function):
    """The parameters and their defaults, without annotations."""
    own = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in own.parameters.values() if p.name != "self"]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(kept)))


def extends(new, old):
    """Whether two lines differ only in optional keywords that the first has besides."""
    (head, star, keywords), before = new.removesuffix(")").partition("*, "), old.removesuffix(")")
    now, then = (
        set(re.split(r", (?=[*a-z_])", text)) for text in (keywords, before.partition("*, ")[2])
    )
    same_head = bool(star) and head.removesuffix(", ") == before.partition("*, ")[0].removesuffix(
        ", "
    )
    return same_head and then - {""} <= now and all("=" in keyword for keyword in now - then)


def is_built_by_users(cls):
    """Results come from functions, so their constructors are not public."""
    plain = issubclass(cls, eqx.Module) or not dataclasses.is_dataclass(cls)
    return plain and cls.__name__ not in RETURNED and not issubclass(cls, Exception)


def members(cls):
    """The public attributes that hawkax defines for a class, less those of an exported base."""
    found, exported = {}, [value for module in modules() for value in exports(module).values()]
    for base in [base for base in cls.__mro__[::-1] if base.__module__.startswith("hawkax")]:
        found |= {k: None for k in inspect.get_annotations(base) if k not in found}
        found |= {k: v for k, v in vars(base).items() if k not in found or callable(v)}
    for base in cls.__mro__[1:]:
        found = {k: v for k, v in found.items() if base not in exported or k not in members(base)}
    public = (k for k in found if k == "__call__" or not re.match(r"_|set_\w+_request", k))
    return {k: found[k] for k in public}


def entries(module):
    """Each export's name with its parameters, its object, and the same of its members."""
    for name, value in exports(module).items():
        if not inspect.isclass(value):
            yield name + signature(value), value, []
            continue
        inner = []
        for member, raw in members(value).items():
            is_method = callable(raw) or isinstance(raw, classmethod)
            inner.append(member + (signature(getattr(value, member)) if is_method else ""))
        yield name + (signature(value) if is_built_by_users(value) else ""), value, inner


def reference():
    text = """# API reference

Everything that is public, with the first line of its docstring; `help()` gives the rest. Anything
else is internal, even in a module that can be imported. A class that is shown without parameters
is a result, or an error. A subclass also has its base's members.
"""
    for module in modules():
        text += f"\n## {module.__name__}\n\n"
        for head, value, inner in entries(module):
            text += f"- `{head}`\\\n  {inspect.getdoc(value).splitlines()[0]}"
            text += f"\\\n  Members: {', '.join(f'`{m}`' for m in inner)}\n" if inner else "\n"
    return text


def lines():
    for module in modules():
        for head, _, inner in entries(module):
            yield f"{module.__name__}.{head}"
            yield from (f"{module.__name__}.{head.partition('(')[0]}.{member}" for member in inner)
    takers = {"hawkes": HAWKES_METHODS | {"prior": PriorOptions, "features": Plan}}
    for family, methods in (takers | {"iv": IV_METHODS}).items():
        for method, function in methods.items():
            yield f"hawkax.{family}.fit: {method}"
            for p in inspect.signature(function).parameters.values():
                if p.default is not p.empty:
                    yield f"hawkax.{family}.fit: {method}: {p.name}={p.default!r}"
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [p.name for p in command.params if not p.opts[0].startswith("-")]
        yield " ".join(["hawkax", name, *arguments])
        for p in [p for p in command.params if p.name not in arguments]:
            for flag in [*p.opts, *p.secondary_opts]:
                yield f"hawkax {name} {flag}" + (" (required)" if p.required else "")


if __name__ == "__main__":
    pinned = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("".join(f"{line}\n" for line in sorted({*pinned, *lines()})))
    REFERENCE.write_text(reference(), "utf-8")
