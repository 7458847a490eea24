"""The `epitracr` command. Exit status: 0 done, 1 bad input or lost frames, 2 bad usage."""

import logging
import os
import signal
import sys
import traceback
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from epitracr import __version__
from epitracr.commands.display import say
from epitracr.errors import InputError, UsageError
from epitracr.runtime import tune_process

_COMMANDS = ("demo", "recon", "info", "config", "serve", "replay", "ping", "report", "batch", "simulate")
_DEBUG = "EPITRACR_DEBUG"


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"epitracr {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Print the traceback of an error.")] = False,
) -> None:
    """Ghost-free EPI images with EPI-TrACR. Research software, not a medical device."""
    if debug:
        os.environ[_DEBUG] = "1"


def build_app() -> typer.Typer:
    """Gather the commands, each the function that is named like its module."""
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for name in _COMMANDS:
        if find_spec(f"epitracr.commands.{name}"):
            app.command()(getattr(import_module(f"epitracr.commands.{name}"), name))
    return app


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"{record.levelname.title()}: {record.getMessage()}")


def main() -> None:
    """Run the command line. No error leaves it as a traceback, unless --debug asks for one."""
    tune_process()
    logging.lastResort = _Warnings(logging.WARNING)
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    try:
        build_app()(prog_name="epitracr")
    except Exception as error:
        if os.environ.get(_DEBUG):
            traceback.print_exc()
        say(f"Error: {_explain(error)}")
        sys.exit(2 if isinstance(error, UsageError) else 1)


def _explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Close other programs, or use a larger machine."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    cause = " ".join(f"{type(error).__name__}: {error}".split())
    return f"A bug in epitracr {__version__} ({cause}). Please report it, with the output of `epitracr --debug ...`."
