"""The entry point: the compilation cache, and errors without tracebacks."""

import gc
import io
import os
import sys
import warnings

import jax
import typer

from dynax import cache
from dynax.cli.advice import with_flags
from dynax.cli.commands import app
from dynax.cli.output import NumericalFailure
from dynax.scans.hosts import join_cluster


def _fail(message: str, exit_code: int) -> int:
    print("Error: " + with_flags(message.strip().partition("\n")[0]), file=sys.stderr)
    return exit_code


def run(arguments: list[str]) -> int:
    """Exit with 0 for an answer, 1 if none was found, and 2 for bad input."""
    try:
        return (
            typer.main.get_command(app).main(
                arguments or ["--help"], "dynax", standalone_mode=False
            )
            or 0
        )
    except NumericalFailure as error:
        return _fail(str(error), 1)
    except (ValueError, TypeError, OSError, ModuleNotFoundError) as error:
        return _fail(str(error), 2)
    except (KeyboardInterrupt, typer.Abort):
        return _fail("Interrupted.", 130)
    except Exception as error:
        if hasattr(error, "format_message"):  # a usage error
            return _fail(error.format_message(), 2)
        if os.environ.get("DYNAX_DEBUG"):
            raise
        return _fail(f"{type(error).__name__}: {error}", 1)


def main() -> None:
    # Tracing makes millions of objects, and recording where each came from serves only a debugger.
    gc.freeze()
    gc.set_threshold(500_000)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    cache.use_default_folder()
    if os.environ.get("DYNAX_DISTRIBUTED"):
        try:
            join_cluster()
        except (ValueError, RuntimeError) as error:
            sys.exit(_fail(f"DYNAX_DISTRIBUTED is set, but no cluster can be joined: {error}", 2))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {with_flags(str(message))}\n"
    code = run(sys.argv[1:])
    gc.freeze()  # Collecting them all once more at exit takes half a second.
    sys.exit(code)
