"""The command's entry point: dispatch and one-line errors."""

import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import jax
import typer

from hawkax.cli import cache, embeddings, gp, hawkes, iv, robust, run, saved
from hawkax.cli.command import command
from hawkax.core.errors import InputError, NumericalError
from hawkax.core.summary import one_line

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_HAWKES = (hawkes.demo, hawkes.fit, hawkes.forecast, hawkes.backtest, hawkes.simulate)
for function in (
    *_HAWKES,
    hawkes.compare,
    gp.gp,
    iv.iv,
    robust.robust,
    saved.predict,
    saved.show,
    run.run,
):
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
        cache.enable()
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
