"""Models, samplers, solvers and splits, from a config and the flags that override it."""

import dataclasses
import re
from typing import Any, NamedTuple

import covreg_jax as cr
from covreg_jax.cli import terminal
from covreg_jax.cli.config import MODEL_KEYS, Config, Method, given, items, pairs, typed
from covreg_jax.cli.flags import MethodFlags, ModelFlags, SplitFlags
from covreg_jax.design.splits import SPLITS
from covreg_jax.errors import CovregError
from covreg_jax.model import methods
from covreg_jax.util.config import check_keys, from_keywords


class Automatic(NamedTuple):
    """The arguments of `cr.auto`, which waits for the table."""

    model: Any  # as it is stated
    options: dict[str, Any]


def for_rows(model: Any, frame: Any) -> Any:
    """The same model, or the one that `cr.auto` gives for this table."""
    if not isinstance(model, Automatic):
        return model
    found = cr.auto(frame=frame, **model.options)
    terminal.note(f"--auto chose {found!r}")
    return found


def model_options(config: Config, flags: ModelFlags) -> dict[str, dict[str, Any]]:
    """Each model's keywords: the config's, its table's, the flags, and then its own flags."""
    picked = [text for text in flags.model or () if "=" not in text]
    own: dict[str, dict[str, Any]] = {}
    for path, value in pairs([t for t in flags.model or () if "=" in t], "--model").items():
        name, _, key = path.rpartition(".")
        if not name:
            raise CovregError(f"--model takes NAME, or NAME.KEY=VALUE, not '{path}={value}'.")
        own.setdefault(name, {})[key.replace("-", "_")] = typed(value)
        check_keys(own[name], MODEL_KEYS, "a model")
    if config.models and (unknown := [n for n in picked if n not in config.models | own]):
        raise CovregError(
            f"The config has no model {unknown[0]!r}. Its models: {', '.join(config.models)}."
        )
    names = [*(picked or config.models), *own] or ["model"]
    return {
        name: _overridden(config.shared | config.models.get(name, {}), flags) | own.get(name, {})
        for name in names
    }


def models(config: Config, flags: ModelFlags) -> dict[str, Any]:
    """A `Model` or a `Select` for each name."""
    built, options = {}, model_options(config, flags)
    for name, keywords in options.items():
        try:
            built[name] = _build(keywords)
        except CovregError as error:
            place = f"In the model {name!r}: " if len(options) > 1 else ""
            raise CovregError(f"{place}{error}") from None
    return built


def one_model(config: Config, flags: ModelFlags) -> Any:
    built = models(config, flags)
    if len(built) > 1:
        raise CovregError(
            f"There are {len(built)} models: {', '.join(built)}. Choose one with --model NAME."
        )
    return next(iter(built.values()))


def widest(model: Any) -> Any:
    """The `Model` itself, or the one whose terms a `Select` chooses among."""
    return getattr(model, "model", model)


def fitting_options(config: Config, flags: MethodFlags) -> dict[str, Any]:
    """The keywords that `fit` and `cross_validate` share."""

    def method(what: str, *keys: str) -> dict[str, Any]:
        table = _merged(getattr(config, what), None, {key: getattr(config, key) for key in keys})
        return _merged(table, getattr(flags, what), {key: getattr(flags, key) for key in keys})

    sampler, solver = method("sampler", "draws", "warmup", "chains"), method("solver", "neighbors")
    seed = config.seed if flags.seed is None else flags.seed
    methods.generator(seed)
    return {
        "sampler": _resolved(sampler, methods.SAMPLERS, "sampler", "adaptive"),
        "solver": _resolved(solver, methods.SOLVERS, "solver", "vecchia"),
        "seed": seed,
        "checkpoint": flags.checkpoint or config.checkpoint,
    }


def split(config: Config, flags: SplitFlags) -> Any:
    options = dataclasses.asdict(flags) | {"columns": flags.columns and items(flags.columns)}
    table = _merged(config.split, flags.split, options | {"split": None})
    if table.get("columns") and table.keys() & {"n", "fraction"}:
        raise CovregError("Given columns fix the holdouts. Leave out their number and fraction.")
    implied = "blocks" if "size" in table else "kfold" if table.keys() & {"k", "by"} else "holdout"
    implied = "forecast" if "horizon" in table else implied
    return methods.resolve({"name": implied} | table, SPLITS, "split")


def _overridden(options: dict[str, Any], flags: ModelFlags) -> dict[str, Any]:
    changes = given({key: getattr(flags, key) for key in MODEL_KEYS})
    if flags.coords is not None:
        changes["coords"] = items([flags.coords])
    changes |= {
        key: typed(text)
        for key in ("smoothness", "time_smoothness")
        if (text := getattr(flags, key)) is not None
    }
    for key in ("family", "trials", "censored", "presence", "error_sd", "nugget"):
        if (text := getattr(flags, key)) is not None:
            truths = {"true": True, "false": False} if key == "censored" else {}
            entries = [each.strip() for each in re.split(r";(?=(?:[^`]*`[^`]*`)*[^`]*$)", text)]
            values = [truths.get(each.lower(), each) for each in entries]
            changes[key] = values if len(values) > 1 else values[0]
    if flags.missing_codes is not None:
        changes["missing_codes"] = [typed(code) for code in items(flags.missing_codes)]
    select = given({"method": flags.select_method, "stationary_floor": flags.stationary_floor})
    if flags.select or (select and flags.select is None):
        table = options["select"] if isinstance(options.get("select"), dict) else {}
        same_method = flags.select_method in (None, table.get("method", cr.Select.method))
        changes["select"] = (table if same_method else {}) | select
    if flags.fields is not None:
        changes["fields"] = _fields(options.get("fields"), flags.fields)
    options = options | changes
    if flags.prior:
        priors = options.get("priors", "auto")
        laws = {name: typed(law) for name, law in pairs(flags.prior, "--prior").items()}
        options["priors"] = (priors if isinstance(priors, dict) else {"base": priors}) | laws
    return options


def _fields(earlier: Any, texts: list[str]) -> dict[str, Any]:
    """The config's fields, with those that --field adds or changes."""
    fields = dict(earlier) if isinstance(earlier, dict) else {}
    for text in texts:
        fields.setdefault(text.partition("=")[0].partition(".")[0].strip(), {})
    for path, value in pairs([text for text in texts if "=" in text], "--field").items():
        name, _, key = path.partition(".")
        if not (key and isinstance(fields[name], dict)):
            raise CovregError(f"--field takes NAME, or NAME.KEY=VALUE, not '{path}={value}'.")
        fields[name] = fields[name] | {key.replace("-", "_"): typed(value)}
    return fields


def _build(options: dict[str, Any]) -> Any:
    options = dict(options)
    select, auto = options.pop("select", False), options.pop("auto", False)
    if lacking := [key for key in ("formula", "coords") if key not in options]:
        raise CovregError(
            f"Give --{' and --'.join(lacking)}, as in --formula 'log(rain) ~ height' --coords x,y, "
            "or those keys in a --config."
        )
    if isinstance(options["coords"], str):
        options["coords"] = items([options["coords"]])
    if isinstance(formula := options["formula"], str):  # a name in back-ticks may hold a semicolon
        options["formula"] = [
            each.strip() for each in re.findall(r"(?:`[^`]*`|[^;])+", formula)
        ] or formula
    model = cr.Model.from_dict(options)
    if not isinstance(auto, bool):
        raise CovregError(f"auto is true or false, not {auto!r}.")
    if auto and select is not False:
        raise CovregError("Give --auto or --select, not both: each chooses the model's terms.")
    if select is False:
        return Automatic(model, options) if auto else model
    if not (select is True or isinstance(select, dict)):
        raise CovregError(f"select is true, false or a table of options, not {select!r}.")
    return from_keywords(cr.Select, ({} if select is True else select) | {"model": model}, "select")


def _merged(earlier: Method, name: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """A table for `methods.resolve`. Another name drops the options that went with the old one."""
    table = {"name": earlier} if isinstance(earlier, str) else earlier or {}
    if name is not None and name.lower() != str(table.get("name", name)).lower():
        table = {}
    return table | given({"name": name} | options)


def _resolved(table: dict[str, Any], known: dict[str, Any], what: str, implied: str) -> Any:
    if table and "name" not in table:
        terminal.note(f"No {what} is named for {' and '.join(table)}, so it is {implied}.")
    return methods.resolve({"name": implied} | table, known, what) if table else None
