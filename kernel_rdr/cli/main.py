"""What goes to which stream, and the exit status."""

import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from kernel_rdr.cli.parser import parse
from kernel_rdr.errors import InputError, count, printable
from kernel_rdr.extras import MissingExtra

# A quoted name is the user's text, and is passed over.
_ARGUMENT = re.compile(r"""(?<!\w)'[^']*'|\b([a-z_]+)=('[^']*'|[\w.+-]*\w)?""")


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
            notes = [f" Note: {one.message}" for one in caught if one.category is UserWarning]
            _say("error", (str(error) or "Out of memory.") + "".join(notes), flags)
            return 2
        except KeyboardInterrupt:
            return 130
    ours = [str(one.message) for one in caught if issubclass(one.category, UserWarning)]
    for message in dict.fromkeys(ours):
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


def _say(kind: str, message: str, flags: dict[str, Any]) -> None:
    """One line, in which a remedy such as `missing='drop'` reads `--missing drop`."""

    def as_flag(found: re.Match[str]) -> str:
        if found[1] not in flags:
            return found[0]
        value = re.sub(r"^'([\w-]+)'$", r"\1", found[2] or "")
        return f"--{found[1].replace('_', '-')} {'' if value == 'True' else value}".rstrip()

    message = message.replace("Pass priority=,", "Name a column after --targeting,")
    message = message.replace("give it a categorical type", "list it in categorical=")
    print(f"kernel-rdr: {kind}: {printable(_ARGUMENT.sub(as_flag, message))}", file=sys.stderr)
