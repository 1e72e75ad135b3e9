"""The library's messages for a reader who writes no code: words for Python's names and flags."""

import re

_WORDS = {
    r" \(--[\w-]+(?: \w+)?\)": "",
    r", Vecchia\(neighbors=(\d+)(?:, surroundings=\d+)?\)": r", with \1 neighbours",
    r"cr\.NUTS\(target_acceptance=[\d.]+\)": "the NUTS sampler with smaller steps",
    r"(?:solver=)?cr\.Vecchia\((?:neighbors=)?(\d+)\)": r"Vecchia's method with \1 neighbours",
    r"(?:solver=)?cr\.Vecchia(?:\(\))?": "Vecchia's method",
    r"(?:solver=)?cr\.Dense(?:\(\))?": "the exact dense solver",
    r"cr\.MAP": "the posterior mode (MAP)",
    r"cr\.(NUTS|Gibbs)": r"the \1 sampler",
    r"cr\.(Adaptive|Corrected|Exact|Variational)": lambda name: f"the {name[1].lower()} sampler",
    r"a larger max_steps": "more steps",
    r"cr\.check_neighbors": "a check of the neighbours",
    r"cr\.cross_validate": "cross-validation",
    r"fit\.average": "averages over regions",
    r"\bresponse_(mean|median)\b": r"the predicted \1",
    r"\bresponse_upper\b": "its interval",
    r'family="(\w+)"(?: or "(\w+)")?': lambda name: (
        f"the {' or '.join(filter(None, name.groups())).replace('_', ' ')} family"
    ),
    r'nugget="~ 1"': "the model a nugget",
    r"with nugget=False": "without the noise",
    r"\bexceed=": "chances of exceeding",
    r"lonlat=True": "distances on the globe",
    r'priors="auto"': "the automatic prior",
    r'kernel_form="(\w+)"': r"the \1 form of kernel",
    r"with censored=(?:True)?": "as censored",
    r"with text=\[.*?\]": "as text",
    r"with missing_codes(?:=\[.*?\])?": "as such",
    # Whatever else there is.
    r"\bcr\.(\w+)": r"\1",
    r'(?<![\w`])([a-z_]+)=(?!=)("[^"]*"|[\w.]*\w)?': lambda name: (
        f"the option “{name[1].replace('_', ' ')}”" + (f" set to {name[2]}" if name[2] else "")
    ),
}
# Text in single quotes is the user's own, such as a column's name, and stays as it is.
_QUOTED = r"(?<![\w\[])'[^']*'(?!\w)"
_NAMES = re.compile("|".join([_QUOTED, *(f"(?:{pattern})" for pattern in _WORDS)]))


def plain(message: object) -> str:
    return _NAMES.sub(_in_words, str(message))


def _in_words(found: re.Match) -> str:
    for pattern, words in _WORDS.items():
        if re.fullmatch(pattern, found[0]):
            text = re.sub(pattern, words, found[0])  # type: ignore[call-overload]
            opens = found.start() == 0 or found.string[: found.start()].endswith(". ")
            return str(text[:1].upper() + text[1:] if opens else text)
    return found[0]
