"""The options of a model that give it covariances of the user's own."""

from typing import Any

from covreg_jax.components import COMPONENTS
from covreg_jax.covariances.component import Component


def settle(model: Any) -> None:
    object.__setattr__(model, "components", tuple(model.components))


def all_of(model: Any) -> tuple[Component, ...]:
    return tuple(component for kind in COMPONENTS for component in kind.of(model))


def as_text(options: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in options.items() if name not in ("components", "main_field")}
