"""The `cosim` command: it gathers the commands, and turns their errors into a message and an exit status."""

import contextlib
import functools
import importlib
import inspect
import io
import os
import signal
import sys
import sysconfig
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Annotated, Any

import typer

from cosim.cli.options import BAD_INPUT, RUN_FAILED, AsJson
from cosim.errors import CosimError, InputError, InputIssue
from cosim.reporting.terminal import (
    RUNNING,
    Invocation,
    current,
    listed_issues,
    print_error,
    print_json,
    printable,
    printing_logged_notes,
)

# In the order of a study. Each is a module of this package that defines `command`.
COMMANDS = (
    "list",
    "init",
    "check",
    "run",
    "test",
    "compare",
    "schedule",
    "size",
    "hosting",
    "validate",
    "resilience",
    "report",
    "export",
    "schema",
)
_INTERRUPTED, _PIPE_CLOSED, _TERMINATED = 130, 141, 143  # as a shell gives them: 128 plus the signal's number
_HELP = """Simulate distribution grids with storage, and size the storage.

\b
To start:
  cosim init my-site
  cosim run my-site.yaml
"""
_EPILOG = """Exit status: 0 done, 1 an expectation failed or no candidate is feasible, 2 bad input,
3 the solver or a controller failed."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    app.callback(help=_HELP, epilog=_EPILOG)(_options)
    for name in COMMANDS:
        command = importlib.import_module(f"cosim.cli.{name}").command
        text = _with_examples_kept(inspect.getdoc(command) or "")
        app.command(name, help=text, short_help=text.partition("\n")[0])(_framed(command))
    return app


def _with_examples_kept(text: str) -> str:
    """A paragraph that starts with the mark \\b is not wrapped again."""
    paragraphs = text.split("\n\n")
    return "\n\n".join(f"\b\n{part}" if part.startswith("Example") else part for part in paragraphs)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"cosim {version('grid-cosim')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """The options that come before a command."""


class _Terminated(KeyboardInterrupt):
    """Unwinds as Ctrl-C does, so that workers stop and no half-written file stays."""


def _framed(command: Callable[..., None]) -> Callable[..., None]:
    """The command with what all share. With `--json`, all other output goes to standard error."""
    json_names = [name for name, given in inspect.signature(command).parameters.items() if given.annotation == AsJson]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        invocation = Invocation(as_json=any(arguments[name] for name in json_names))
        token = RUNNING.set(invocation)
        _tolerate_any_text()
        try:
            with _stdout_to_stderr() if invocation.as_json else contextlib.nullcontext(), _terminating_cleanly():
                status = _status_of(functools.partial(command, **arguments))
            if invocation.json_text is not None:
                print(invocation.json_text)
            sys.stdout.flush()
        except BrokenPipeError:
            sys.stdout, status = io.StringIO(), _PIPE_CLOSED
        finally:
            RUNNING.reset(token)
        raise typer.Exit(status)

    return run


def _status_of(command: Callable[[], None]) -> int:
    try:
        with printing_logged_notes():
            command()
    except typer.Exit as done:
        return done.exit_code
    except (BrokenPipeError, typer.BadParameter):
        raise
    except (Exception, KeyboardInterrupt) as error:
        return _reported(error)
    return 0


def _reported(error: BaseException) -> int:
    """Print the error, and return its exit status."""
    # An interrupt within compiled code or a library may arrive wrapped in another error.
    if interrupt := next((cause for cause in _chain(error) if isinstance(cause, KeyboardInterrupt)), None):
        return _fail(_TERMINATED if isinstance(interrupt, _Terminated) else _INTERRUPTED, "Interrupted.")
    own_code = _users_traceback(error)
    if '  File "' not in str(error):  # a device's error brings its frames with it
        print(own_code, end="", file=sys.stderr)
    if isinstance(error, InputError):
        locate = current().locate
        issues = (locate(error) if locate else error).faults
        return _fail(BAD_INPUT, listed_issues(issues), issues)
    if isinstance(error, CosimError):
        return _fail(RUN_FAILED, str(error))
    if isinstance(error, MemoryError):
        return _fail(RUN_FAILED, "There is not enough memory. Shorten the run, or keep fewer signals with `record`.")
    if isinstance(error, OSError) and not own_code:
        return _fail(BAD_INPUT, f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
    if own_code:
        return _fail(RUN_FAILED, f"Your code raised {type(error).__name__}: {error}")
    traceback.print_exception(error)
    return _fail(RUN_FAILED, f"This is a defect in cosim, not in your input: {type(error).__name__}: {error}")


def _fail(status: int, message: str, issues: Sequence[InputIssue] = ()) -> int:
    print_error(message)
    if current().as_json:
        print_json({"error": message, "status": status, "faults": issues})
    return status


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """The error, then its cause, and so on."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def _users_traceback(error: BaseException) -> str:
    """From the first frame of the user's own code on; empty if the error did not pass through any."""
    for cause in reversed(list(_chain(error))):
        own = [_is_users(frame) for frame, _ in traceback.walk_tb(cause.__traceback__)]
        if any(own) and not isinstance(cause, CosimError):
            frames = traceback.extract_tb(cause.__traceback__)[own.index(True) :]
            lines = ["Traceback (most recent call last):\n", *traceback.format_list(frames)]
            return printable("".join(lines + traceback.format_exception_only(cause)))
    return ""


def _is_users(frame: FrameType) -> bool:
    module, file = str(frame.f_globals.get("__name__")), frame.f_code.co_filename
    is_library = "-packages" in file or file.startswith(sysconfig.get_path("stdlib")) or not os.path.isabs(file)
    return module.startswith("cosim_plugin_") or not (is_library or module.partition(".")[0] == "cosim")


def _tolerate_any_text() -> None:
    """A name may hold characters that the terminal's code page lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """This also redirects the file descriptor, which solvers and worker processes write to."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        _flush_c_streams()
        os.dup2(saved, 1)
        os.close(saved)


def _flush_c_streams() -> None:
    import ctypes

    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).fflush(None)


@contextlib.contextmanager
def _terminating_cleanly() -> Iterator[None]:
    def terminate(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
