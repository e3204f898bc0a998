"""The `endemia` command: arguments in, one library call, output."""

import io
import os
import sys

from endemia.errors import EndemiaError, InputError


def main() -> None:
    from endemia.cli.commands import app

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console without UTF-8 must not stop the output
    try:
        app(prog_name="endemia")
    except EndemiaError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
