"""`hoadi calibrate`."""

from argparse import Namespace
from dataclasses import replace

from hoadi_petsc.calibration.api import fixed_values, in_years, request_of
from hoadi_petsc.calibration.parameters import Request
from hoadi_petsc.cli import console
from hoadi_petsc.cli.inputs import all_ranks, book_reading, check_outputs
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.quotes.reading import Quotes, keeping_notes, read_quotes
from hoadi_petsc.solver.progress import Progress


def calibrate(arguments: Namespace) -> int:
    with all_ranks(arguments) as comm:
        from hoadi_petsc.calibration.fitting import fit_quotes

        check_outputs(comm, arguments.force, {"--out": arguments.out, "--plot": arguments.plot}, arguments.book)
        quotes, request = on_first_rank(comm, lambda: _read(arguments))
        for note in quotes.notes:
            console.note(f"note: {note}")
        with Progress(comm.rank == 0) as progress:
            fit = replace(fit_quotes(quotes, request, comm, progress), comm=comm)
        # The report comes first, so that it is not lost if a file cannot be written.
        console.show(console.as_json(fit.to_dict()) if arguments.json else fit.describe())
        for note in dict.fromkeys((*fit.quotes.notes, *fit.notes)):
            if note not in quotes.notes:
                console.note(f"note: {note}")
        if arguments.out:
            fit.save(arguments.out, arguments.force)
        if arguments.plot:
            fit.plot(arguments.plot, arguments.force)
        return console.DONE if fit.converged else console.NOT_CONVERGED


def _read(arguments: Namespace) -> tuple[Quotes, Request]:
    reading = book_reading(arguments)
    fixed = fixed_values((_pair("--fix", "NAME=VALUE, as in kappa=2", text) for text in arguments.fix), reading.flags)
    bounds = [_pair("--bounds", "NAME=LOW:HIGH, as in b=0:1", text) for text in arguments.bounds]
    search = arguments.jumps, arguments.vol_tol, arguments.max_iterations
    request = request_of(reading.flags, fixed, *search, arguments.fit_leverage, arguments.mixing, bounds)
    quotes = read_quotes(arguments.book, reading)
    with keeping_notes(quotes.notes):
        return quotes, in_years(request, quotes)


def _pair(flag: str, form: str, text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or "=" in value:
        raise InputError(f"{flag} must look like {form}, once for each parameter, but is '{text}'.")
    return name.strip(), value
