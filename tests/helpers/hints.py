"""Reading as the commands do, and following what a refusal offers."""

import re
import shlex

import pytest

from hoadi_petsc.cli.flags import parse_arguments
from hoadi_petsc.cli.inputs import book_reading
from hoadi_petsc.errors import InputError
from hoadi_petsc.quotes.reading import read_quotes

_FLAG = r"--(?:unit|column|ignore) (?:[^\s']|'[^']*')+?(?=[.,;]?(?:\s|$))"


def settings(flags):
    return book_reading(parse_arguments(["calibrate", "unread.csv", *shlex.split(flags)]))


def quotes(path, flags=""):
    return read_quotes(path, settings(flags))


def offered(message):
    """Each run of flags in the message, but for its notes and for patterns like NAME=HEADER."""
    runs = re.findall(rf"{_FLAG}(?: {_FLAG})*", str(message).partition("\n  note: ")[0])
    return [run for run in runs if not re.search("HEADER|FACTOR|NAME", run)]


def refusal(read, *arguments):
    with pytest.raises(InputError) as caught:
        read(*arguments)
    return str(caught.value)
