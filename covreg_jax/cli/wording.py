"""The library's messages in the command's terms: flags and commands for Python's names."""

import dataclasses
import re

from covreg_jax.cli import flags

_GROUPS = (
    flags.ModelFlags,
    flags.MethodFlags,
    flags.GridFlags,
    flags.PredictionFlags,
    flags.MapFlags,
    flags.VariogramFlags,
    flags.SuggestionFlags,
)
_FLAGS = {
    option.name: "--" + option.name.replace("_", "-")
    for group in _GROUPS
    for option in dataclasses.fields(group)
} | {
    "base": "--priors",
    "cpu_devices": "--devices",
    "n": "-n",
    "fields": "--field",
    "hide": "--hide",
}
_KEYWORD = "|".join(sorted(_FLAGS, key=len, reverse=True))
_VALUE = r"""True|False|\[[^\]]*\]|"[^"]*"|'[^']*'|-?\d+(?:\.\d+)?"""

_NAMES = {
    r"cr\.NUTS\(target_acceptance=([\d.]+)\)": (
        r'sampler = { name = "nuts", target_acceptance = \1 } in the config'
    ),
    r"Give cr\.Variational a larger max_steps": (
        'Give sampler = { name = "variational", max_steps = N } in the config, with a larger N'
    ),
    r"(?:solver=)?(?:cr\.)?Vecchia\(neighbors=(\d+)(?:, surroundings=\d+)?\)": (
        r"--solver vecchia --neighbors \1"
    ),
    r"(?:solver=)?(?:cr\.(Vecchia|Dense)\b(?:\(\))?)": lambda name: f"--solver {name[1].lower()}",
    r"cr\.(Adaptive|Corrected|NUTS|MAP|Gibbs|Variational)\b(?:\(\))?": lambda name: (
        f"--sampler {name[1].lower()}"
    ),
    r"call cr\.register_\w+": "register it in a --plugin FILE.py",
    r"cr\.Priors\(\.\.\.\)": "a table of priors",
    r"cr\.check_neighbors": "covreg check-neighbors",
    r"cr\.cross_validate": "covreg validate",
    r"cr\.plot\.(\w+)": r"covreg plot FIT \1",
    r"fit\.loo\(\)": "covreg loo",
    r"fit\.suggest_sites": "covreg suggest",
    r"fit\.average": "covreg predict --regions",
}
# Text in quotes is the user's own, such as a column's name, and comes first so that it stays.
_KEYWORDS = re.compile(
    r"(?<!\w)'[^']*'(?!\w)"
    rf"|(?<![^ ])(?P<given>{_KEYWORD})=(?P<value>{_VALUE})?"
    r"(?: \(--[\w-]+\))?(?=[.,;:)]?(?: |$))"
    rf"|(?:(?<=[Ss]et )|(?<=leave out ))(?P<set>{_KEYWORD})\b(?= to |, such| if )"
    rf"|(?:^|(?<=[.:] ))(?P<first>{_KEYWORD})"
    r"(?= (?:must|takes|counts|is a whole|is in|is limited) )"
)


def for_command(message: object) -> str:
    text = str(message)
    for pattern, replacement in _NAMES.items():
        text = re.sub(rf"(?<![\w'/.]){pattern}(?!\.?\w)", replacement, text)  # type: ignore[call-overload]
    return _KEYWORDS.sub(_as_flag, text)


def _as_flag(found: re.Match) -> str:
    keyword, value = found["given"] or found["set"] or found["first"], found["value"]
    if keyword is None:
        return found[0]
    flag = _FLAGS[keyword]
    if value in (None, "True"):
        return flag
    if value == "False":
        return flag.replace("--", "--no-")
    if value.startswith("[") and keyword == "missing":  # which takes one word at a time
        return " ".join(f"{flag} {word}" for word in re.findall(r"'[^']*'|\"[^\"]*\"", value))
    return f"{flag} {value[1:-1].replace(', ', ',') if value.startswith('[') else value}"
