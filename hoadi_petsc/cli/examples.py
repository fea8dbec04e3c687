"""`hoadi examples`. It needs neither MPI nor PETSc."""

from argparse import Namespace
from pathlib import Path

from hoadi_petsc.cli import console
from hoadi_petsc.errors import InputError
from hoadi_petsc.text.checks import nearest, shown
from hoadi_petsc.text.output import check_writable, whole_file

# In a checkout this is a link to its folder of examples. A wheel holds the files themselves.
_FOLDER = Path(__file__).parent.parent / "examples"


def examples(arguments: Namespace) -> int:
    files = sorted(path for path in _FOLDER.glob("[!.]*") if path.is_file())
    if not files:
        raise InputError(f"this installation has no examples in '{_FOLDER}'. Install hoadi-petsc again.")
    if arguments.name is not None:
        files = [_named(arguments.name, files)]
    if arguments.out is not None:
        _write(files, arguments.out, arguments.force)
    elif arguments.name is not None:
        console.show(files[0].read_text(encoding="utf-8"), end="")
    else:
        console.show("\n".join(path.name for path in files))
    return console.DONE


def _named(name: str, files: list[Path]) -> Path:
    """`paper.toml`, `paper` and `examples/paper.toml` all name that file."""
    wanted, names = name.lower().removeprefix("examples/"), [path.name for path in files]
    found = [path for path in files if wanted in (path.name.lower(), path.stem.lower())]
    if len(found) != 1:
        raise InputError(
            f"no single example is named {shown(name)}.{nearest(name, names)} Choose from: {', '.join(names)}"
        )
    return found[0]


def _write(files: list[Path], folder: str, force: bool) -> None:
    """If one of them may not be written, none is."""
    if not folder:
        raise InputError("--out is empty. Give the name of a folder, or . for this one.")
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as failure:
        raise InputError(f"cannot make the folder '{folder}': {failure.strerror}. Choose another place.") from None
    for path in files:
        check_writable(Path(folder, path.name), force)
    for path in files:
        with whole_file(Path(folder, path.name)) as draft:
            draft.write(path.read_bytes())
    console.show("\n".join(str(Path(folder, path.name)) for path in files))
