"""Reading a book as `hoadi batch` does, without solving it."""

from hoadi_petsc.books.book import read_book
from hoadi_petsc.books.run import problems_of
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.values import parse_value

FLAGS = {"spot": 100, "v0": 0.04, "kappa": 2, "theta": 0.05, "xi": 0.5, "rho": -0.7}
_CHOICES = ("columns", "ignore", "sheet", "date_order", "decimal_mark")


def understood(path, content=None, **flags):
    """For each row, its problem's values and its "warning", or its "error". A flag of None is left out."""
    if content is not None:
        path.write_text(content, encoding="utf-8", newline="")
    choices = {name: flags.pop(name) for name in _CHOICES if name in flags}
    given = {name: parse_value(name, str(value)) for name, value in (FLAGS | flags).items() if value is not None}
    book = read_book(path, ReadSettings(given, **choices))
    problems, faults, warnings = problems_of(book, given)
    return [
        problems[index].to_dict() | {"warning": " ".join(warnings.get(index, ()))}
        if index in problems
        else {"error": str(faults[index])}
        for index in range(len(book.rows))
    ]


def column(rows, name):
    return [row.get(name, row.get("error")) for row in rows]
