"""How the components of a sum name their parameters, designs and labels."""

MAIN, NUGGET = "main", "nugget"


def suffix(name: str) -> str:
    """For a component's parameters and formulas. The main field's have none."""
    return "" if name == MAIN else f"_{name}"


def loading(name: str) -> str:
    """The design that multiplies a component: 1, a covariate, or the terms of a grouping."""
    return f"loading_{name}"


def level(name: str) -> str:
    """The label that says to which level of a grouping a row belongs."""
    return f"level_{name}"
