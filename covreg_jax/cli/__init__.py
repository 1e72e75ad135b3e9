"""The command `covreg`."""

from collections.abc import Sequence

from covreg_jax.cli.app import app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    app(arguments, prog_name="covreg")
