"""How the components of a sum name their parameters, designs and labels."""

MAIN, NUGGET = "main", "nugget"
SURFACE = "surface"  # the design with each site's place in the box of surface()
STATION = "station"  # and the one with its number, where the fitted sites recur


def suffix(name: str) -> str:
    """For a component's parameters and formulas. The main field's have none."""
    return "" if name == MAIN else f"_{name}"


def loading(name: str) -> str:
    """The design that multiplies a component: 1, a covariate, or the terms of a grouping."""
    return f"loading_{name}"


def level(name: str) -> str:
    """The label that says to which level of a grouping a row belongs."""
    return f"level_{name}"


def surface_of(role: str) -> str:
    """The parameter with the coefficients of that formula's surface()."""
    return f"surface_{role}"


def by_station(role: str) -> str:
    """The parameter with each station's own departure from that surface."""
    return f"stations_{role}"


def weights_of(role: str) -> str:
    """The parameter with the weights of the function that stands for that formula."""
    return f"weights_{role}"


def inputs_of(role: str) -> str:
    """The design that this function reads."""
    return f"inputs_{role}"
