"""What goes to which stream, and the exit status."""

import os
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from kernel_rdr.cli.parser import parse
from kernel_rdr.errors import Argument, InputError, Message, count, message_of, printable
from kernel_rdr.extras import MissingExtra


def main(argv: Sequence[str] | None = None) -> int:
    """0 for an answer, 1 if `--check` finds a failure, 2 for bad input, 130 for Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):  # A console may lack the letters of a name.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    flags: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            arguments = parse(argv)
            flags = vars(arguments)
            text, status, *failures = _answer(arguments)
        except (InputError, MissingExtra, OSError, MemoryError) as error:
            # How the file was read may be the cause.
            notes = [one for one in _warnings(caught) if getattr(one, "code", "") == "file_guess"]
            message = message_of(error) or "Out of memory."
            _say("error", Message(message, *(" Note: " + message_of(x) for x in notes)), flags)
            return 2
        except KeyboardInterrupt:
            return 130
    for message in dict.fromkeys(map(message_of, _warnings(caught))):
        _say("warning", message, flags)
    for failure in failures:
        _say("error", failure, flags)
    try:
        print(text, flush=True)
    except BrokenPipeError:  # Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 2 if failures else status


def _answer(flags: Namespace) -> tuple[Any, ...]:
    """The files are read before PyTorch is imported, which takes seconds."""
    if flags.command == "columns":
        from kernel_rdr.cli.files import Files, columns_as_read

        frame = Files(flags).read(flags.data, None)
        table = columns_as_read(frame).map(lambda cell: printable(str(cell)))
        return f"{count(len(frame), 'row')}\n\n{table.to_string(index=False)}", 0
    if flags.command == "pool":
        from kernel_rdr.cli.commands import pooled

        return pooled(flags), 0
    from kernel_rdr.cli.designs import design_from

    design = design_from(flags)
    from kernel_rdr.cli.commands import answer

    return answer(design, flags)


def _warnings(caught: Sequence[warnings.WarningMessage]) -> list[UserWarning]:
    return [one.message for one in caught if isinstance(one.message, UserWarning)]


def _say(kind: str, message: str, flags: dict[str, Any]) -> None:
    """Print one line, in which a remedy such as `missing='drop'` reads `--missing drop`."""

    def as_flag(named: Argument) -> str:
        if named.name not in flags:
            return named.text
        bare = named.value is None or named.value is True
        flag = f"--{named.name.replace('_', '-')}"
        return flag if bare else f"{flag} {shlex.quote(str(named.value))}"

    print(f"kernel-rdr: {kind}: {printable(Message(message).spelt(as_flag))}", file=sys.stderr)
