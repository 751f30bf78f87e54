"""The command line: one thin module for each command."""

from collections.abc import Sequence

from cosim import process


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit status. Without `arguments`, the process is that of the command line."""
    if arguments is None:
        process.begin_start_up()
    try:
        from cosim.cli.app import build_app

        build_app()(args=arguments, prog_name="cosim")
    except SystemExit as done:
        return int(done.code or 0)
    except KeyboardInterrupt:
        return 130
    return 0
