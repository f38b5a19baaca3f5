"""The command's entry point: dispatch, the compilation cache and one-line errors."""

import contextlib
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import jax
import typer

from hawkax.cli import embeddings, gp, hawkes, iv, robust, run, saved
from hawkax.cli.command import command
from hawkax.core.errors import InputError, NumericalError
from hawkax.core.summary import one_line

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_HAWKES = (hawkes.demo, hawkes.fit, hawkes.forecast, hawkes.backtest, hawkes.simulate)
for function in (*_HAWKES, gp.gp, iv.iv, robust.robust, saved.predict, saved.show, run.run):
    app.command()(command(function))
app.command("test")(command(embeddings.kernel_test))


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Learn how events trigger one another, and forecast what comes next."""
    if show_version or context.invoked_subcommand is None:
        print(f"hawkax {version('hawkax')}" if show_version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for a mistake in the input, 1 for a failure."""
    if arguments is None:  # a program that calls this keeps its own JAX settings
        _cache_compilations()
    try:
        return app(arguments, prog_name="hawkax", standalone_mode=False) or 0
    except BrokenPipeError:
        return 0
    except (InputError, NumericalError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        print(f"hawkax: {one_line(str(error) or type(error).__name__)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except Exception as error:
        # Typer's usage errors share this method, but no public class across its versions.
        if not hasattr(error, "format_message"):
            raise
        print(f"hawkax: {one_line(error.format_message())}", file=sys.stderr)
        return 2


def _cache_compilations() -> None:
    """Keep compiled code between runs, unless JAX has a cache already or none can be written."""
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hawkax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
