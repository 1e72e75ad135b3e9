"""Things that a model names: correlations, tapers and kernel forms."""

from typing import Generic, TypeVar

from covreg_jax.errors import CovregError

Item = TypeVar("Item")


class Registry(Generic[Item]):
    """Models and saved fits hold names, never code. Users may add names, but not replace ours."""

    def __init__(self, kind: str, built_in: dict[str, Item], remedy: str = "") -> None:
        self._kind, self._remedy = kind, remedy
        self._built_in, self._items = frozenset(built_in), dict(built_in)

    def __getitem__(self, name: str) -> Item:
        if not isinstance(name, str) or name not in self._items:
            raise CovregError(
                f"There is no {self._kind} {name!r}. Choose from {', '.join(self._items)}."
                + self._remedy
            )
        return self._items[name]

    def __setitem__(self, name: str, item: Item) -> None:
        if name in self._built_in:
            raise CovregError(f"The {self._kind} {name!r} is built in. Give yours another name.")
        self._items[name] = item
