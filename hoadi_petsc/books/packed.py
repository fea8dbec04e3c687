"""A long list kept compressed, for the ranks that get a copy of a book and may never look at most of it."""

import pickle
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

_T = TypeVar("_T")
_AT_ONCE = 500


class Packed(Sequence[_T]):
    """It is unpacked a part at a time, so go through it in order."""

    def __init__(self, items: Sequence[_T]) -> None:
        self._size, starts = len(items), range(0, len(items), _AT_ONCE)
        self._parts = [zlib.compress(pickle.dumps(items[start : start + _AT_ONCE]), 1) for start in starts]

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[_T]:
        return (item for part in range(len(self._parts)) for item in self._unpacked(part))

    def __getitem__(self, index: Any) -> Any:
        part, place = divmod(range(self._size)[index], _AT_ONCE)
        return self._unpacked(part)[place]

    def _unpacked(self, part: int) -> list[_T]:
        return pickle.loads(zlib.decompress(self._parts[part]))
