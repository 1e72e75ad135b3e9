"""The commands' flags, in groups. A flag that is None leaves the config's value."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer


def flag(panel: str | None, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


_model, _method = partial(flag, "Model"), partial(flag, "Fitting")
_reading, _raster = partial(flag, "Reading the table"), partial(flag, "Covariates from rasters")
_split, _process = partial(flag, "Held-out rows"), partial(flag, "This process")
_wanted = partial(flag, "What to predict")
_cells, _map = partial(flag, "A grid of your own size"), partial(flag, "Maps")
_variogram = partial(flag, "Variograms")

Text = str | None
Texts = list[str] | None
Count = int | None
Switch = bool | None
ConfigFile = Annotated[Path | None, flag(None, "FILE", "Options in TOML. Flags override it.")]
Data = Annotated[Path, typer.Argument(metavar="DATA", help="A table, or a layer of points.")]
SavedFit = Annotated[Path, typer.Argument(metavar="FIT", help="A file from covreg fit.")]

Response = Annotated[Text, flag(None, "NAME", "Of several responses, which; else the model's.")]
Hide = Annotated[
    str, flag(None, "WHAT", "With several responses: the whole site, or the response.")
]


@dataclass
class ModelFlags:
    formula: Annotated[
        Text, _model("F", "The response and its mean: 'log(rain) ~ height'. Several: 'F; F'.")
    ] = None
    coords: Annotated[Text, _model("X,Y", "One to three columns, east first.")] = None
    variance: Annotated[Text, _model("F", "What the log variance follows: '~ height'.")] = None
    kernel: Annotated[Text, _model("F", "What range and direction follow.")] = None
    smoothness: Annotated[Text, _model("NU", "A number, or a formula. By default chosen.")] = None
    nugget: Annotated[Text, _model("F", "What the log nugget follows.")] = None
    priors: Annotated[Text, _model("NAME", "auto (the default) or paper.")] = None
    prior: Annotated[Texts, _model("KEY=LAW", "One prior: 'tau2=inverse_gamma(2, 1)'.")] = None
    lonlat: Annotated[Switch, _model(None, "Degrees on the globe, with distances in km.")] = None
    correlation: Annotated[
        Text,
        _model(
            "NAME", "matern, matern_mixture, gaussian, powered_exponential or rational_quadratic."
        ),
    ] = None
    kernel_form: Annotated[
        Text,
        _model("NAME", "quadratic, range, isotropic, logarithm, spectral or variance_correlation."),
    ] = None
    rank: Annotated[Count, _model("N", "The rank of the quadratic form.")] = None
    taper: Annotated[Text, _model("NAME", "spherical or wendland.")] = None
    taper_range: Annotated[float | None, _model("R", "Where the taper reaches zero.")] = None
    time: Annotated[Text, _model("COLUMN", "Times, an axis with its own range.")] = None
    replicate: Annotated[Text, _model("COLUMN", "Independent groups, such as years.")] = None
    period: Annotated[Text, _model("COLUMN", "Periods with kernels of their own.")] = None
    error_sd: Annotated[Text, _model("COLUMN", "Known measurement errors.")] = None
    family: Annotated[
        Text,
        _model(
            "NAME",
            "gaussian, student_t, binomial, poisson, negative_binomial, gamma, beta, tweedie, "
            "delta_gamma, delta_lognormal, zero_inflated_poisson or "
            "zero_inflated_negative_binomial. "
            "By response: 'binomial; gaussian'.",
        ),
    ] = None
    trials: Annotated[Text, _model("COLUMN", "The binomial's trials. By response: 'n;'.")] = None
    censored: Annotated[
        Text, _model("COLUMN", "1 below a limit and 2 above; or true, to read '<0.5'.")
    ] = None
    presence: Annotated[Text, _model("FORMULA", "A delta family's own formula for presence.")] = (
        None
    )
    fields: Annotated[
        Texts, _model("NAME", "A further field; or NAME.KEY=VALUE, one of its options.", "--field")
    ] = None
    separable: Annotated[Switch, _model(None, "A covariance in space times one in time.")] = None
    gneiting: Annotated[Switch, _model(None, "Gneiting's covariance in space and time.")] = None
    time_smoothness: Annotated[Text, _model("NU", "Time's own; '~ 1' estimates it.")] = None
    response: Annotated[Text, _model("NAME", "Of several, the one that results are about.")] = None
    drop_incomplete: Annotated[Switch, _model(None, "Leave out rows that lack a value.")] = None
    missing_codes: Annotated[Texts, _model("N,N", "Numbers that mean missing: -9999.")] = None
    auto: Annotated[Switch, _model(None, "Learn how the mean and the covariance vary.")] = None
    select: Annotated[Switch, _model(None, "Let the data choose among these terms.")] = None
    select_method: Annotated[Text, _model("NAME", "evidence (the default) or intervals.")] = None
    stationary_floor: Annotated[
        float | None, _model("WEIGHT", "The stationary model's least weight in a selection.")
    ] = None
    model: Annotated[
        Texts, _model("NAME", "A model of the config; or NAME.KEY=VALUE, one option of a model.")
    ] = None


@dataclass
class MethodFlags:
    sampler: Annotated[
        Text, _method("NAME", "adaptive, corrected, exact, gibbs, map, nuts or variational.")
    ] = None
    draws: Annotated[Count, _method("N", "Draws to keep, per chain.")] = None
    warmup: Annotated[Count, _method("N", "Steps of warm-up, per chain.")] = None
    chains: Annotated[Count, _method("N", "The number of chains.")] = None
    solver: Annotated[Text, _method("NAME", "dense or vecchia; else by size.")] = None
    neighbors: Annotated[Count, _method("N", "Neighbours, for the Vecchia solver.")] = None
    seed: Annotated[Count, _method("N", "The same seed gives the same draws (0).")] = None
    checkpoint: Annotated[Text, _method("DIR", "A folder from which stopped work goes on.")] = None


@dataclass
class ReadingFlags:
    decimal: Annotated[Text, _reading("MARK", "The decimal mark: '.' or ','.")] = None
    dates: Annotated[Text, _reading("ORDER", "dmy or mdy.")] = None
    missing: Annotated[Texts, _reading("WORD", "One more word that means missing.")] = None
    header: Annotated[Count, _reading("LINE", "The line with the names, from 1.")] = None
    encoding: Annotated[Text, _reading("NAME", "Such as cp1251.")] = None
    sheet: Annotated[Text, _reading("NAME", "A workbook's sheet, or its number from 1.")] = None
    layer: Annotated[Text, _reading("NAME", "A GeoPackage's layer.")] = None
    text: Annotated[Texts, _reading("COLUMN", "Codes such as 1.10, to keep as text.")] = None
    crs: Annotated[Text, _reading("CODE", "The coordinates' system, such as EPSG:4326.")] = None
    raster: Annotated[Texts, _raster("NAME=FILE", "A new column, from FILE or FILE:BAND.")] = None
    slope: Annotated[Texts, _raster("NAME=RASTER", "That raster's west-to-east slope.")] = None
    slope_cells: Annotated[Count, _raster("N", "The slope's reach to each side (10).")] = None


@dataclass
class NewRowFlags(ReadingFlags):
    set: Annotated[Texts, _reading("NAME=VALUE", "A column with one value, such as a day.")] = None
    cell: Annotated[
        float | None, _cells("SIDE", "In the coordinates' units; km with --lonlat.")
    ] = None
    within: Annotated[
        Texts, _cells("FILE|DISTANCE", "Only in these polygons, or so near a site.")
    ] = None
    times: Annotated[
        Texts,
        _cells(
            "NAME[=T,T]", "Each place at the data's times, or at these: date=FIRST..LAST[..STEP]."
        ),
    ] = None


@dataclass
class GridFlags(NewRowFlags):
    grid: Annotated[
        Path | None, flag(None, "NEW", "A table or raster to map on; else the fitted sites.")
    ] = None


@dataclass
class MapFlags:
    borders: Annotated[Texts, _map("FILE", "Polygons or lines to draw; else the mask's.")] = None
    mask: Annotated[Text, _map("FILE", "Show only what is in these polygons; else --within's.")] = (
        None
    )
    projection: Annotated[Text, _map("CODE", "For degrees: auto, none, or such as EPSG:5070.")] = (
        None
    )
    units: Annotated[Texts, _map("COLUMN=UNIT", "For the colour bars: rain=mm.")] = None
    stations: Annotated[Switch, _map(None, "Mark the observed sites (the default).")] = None
    hatch: Annotated[Switch, _map(None, "Hatch what the data hardly inform (the default).")] = None


@dataclass
class VariogramFlags:
    edges: Annotated[Texts, _variogram("D,D", "The ends of the bins of distance.")] = None
    by: Annotated[
        Texts, _variogram("A,B", "region, or columns; else region and each covariate.")
    ] = None
    directions: Annotated[int, _variogram("N", "How many directions to tell apart.")] = 4
    seed: Annotated[int, _variogram("N", "For the sample of pairs, if they are many.")] = 0


@dataclass
class AnswerFlags:
    exceed: Annotated[
        list[float] | None, _wanted("VALUE", "A threshold: the chance, area or times above it.")
    ] = None
    by: Annotated[
        Text, _wanted("A,B", "The average over each group of these columns, or each month or year.")
    ] = None
    regions: Annotated[Text, _wanted("FILE", "The average over each polygon; --by names them.")] = (
        None
    )
    weights: Annotated[Text, _wanted("COLUMN|N", "Weights in an average, such as areas.")] = None
    total: Annotated[Switch, _wanted(None, "The weighted sum, not the average.")] = None
    per: Annotated[
        Text,
        _wanted("PERIOD", "Cells over each year, season, month, week, day, or a column's value."),
    ] = None


@dataclass
class PredictionFlags(AnswerFlags):
    nugget: Annotated[Switch, _wanted(None, "With the noise (default), or the surface alone.")] = (
        None
    )
    level: Annotated[float | None, _wanted("P", "The intervals' probability (0.95).")] = None
    observation: Annotated[
        Switch, _wanted(None, "Of a family's new observations, such as counts.", "--observation")
    ] = None
    block: Annotated[
        float | None, _wanted("SIDE", "The surface's average over a square around each row.")
    ] = None
    draws: Annotated[Count, _wanted("N", "Posterior draws to mix, or joint draws to make.")] = None
    response: Annotated[Text, _wanted("NAME", "Of several, which; for --joint, also A,B.")] = None
    part: Annotated[Text, _wanted("NAME", "One field alone, or one grouping's effects.")] = None
    keep: Annotated[Texts, _wanted("A,B", "More columns of NEW to put in the output.")] = None
    joint: Annotated[Switch, _wanted(None, "Joint draws of the surface.", "--joint")] = None
    average: Annotated[Switch, _wanted(None, "The average over all rows.", "--average")] = None
    over_time: Annotated[
        Switch, _wanted(None, "Each cell's mean, maximum and times above --exceed.", "--over-time")
    ] = None
    seed: Annotated[Count, _wanted("N", "For joint draws and averages (0).")] = None


@dataclass
class SuggestionFlags:
    n: Annotated[int, flag(None, "N", "How many sites to choose.", "-n", "--sites")] = 10
    threshold: Annotated[
        float | None, flag(None, "VALUE", "Lower the doubt about this, and not the variance.")
    ] = None
    over: Annotated[Path | None, flag(None, "NEW", "The map's cells; else the candidates.")] = None
    out: Annotated[Path | None, flag(None, "FILE", "The chosen rows; else CSV is printed.")] = None
    plot: Annotated[Path | None, flag(None, "FILE", "A map of them.")] = None


@dataclass
class ScoreFiles:
    out: Annotated[Path | None, flag(None, "FILE", "The scores, by model and holdout.")] = None
    differences: Annotated[Path | None, flag(None, "FILE", "The paired differences.")] = None
    predictions: Annotated[Path | None, flag(None, "FILE", "Every held-out prediction.")] = None
    by_lead: Annotated[Path | None, flag(None, "FILE", "Forecasts' scores by lead time.")] = None
    plot: Annotated[Path | None, flag(None, "FILE", "Boxplots of the scores.")] = None


@dataclass
class SplitFlags:
    split: Annotated[Text, _split("NAME", "holdout (the default), kfold, blocks or forecast.")] = (
        None
    )
    n: Annotated[Count, _split("N", "Random holdouts (20), or origins (5).", "--holdouts")] = None
    fraction: Annotated[float | None, _split("SHARE", "Of the rows, in each (0.1).")] = None
    columns: Annotated[Texts, _split("A,B", "Columns that are 1 in held-out rows.")] = None
    k: Annotated[Count, _split("K", "The number of folds.", "--folds")] = None
    by: Annotated[Text, _split("COLUMN", "Rows that share its value share a fold.")] = None
    size: Annotated[float | None, _split("SIDE", "The side of a block.", "--block-size")] = None
    horizon: Annotated[float | None, _split("TIME", "Of each forecast; for dates, in days.")] = None


@dataclass
class QuietFlag:
    quiet: Annotated[bool, _process(None, "No progress and no notes.", "--quiet", "-q")] = False


@dataclass
class ProcessFlags(QuietFlag):
    plugin: Annotated[
        list[Path] | None, _process("FILE", "Run this Python file, which registers your own forms.")
    ] = None
    devices: Annotated[Count, _process("N", "CPU devices; by default one for each core.")] = None
    batched: Annotated[
        Switch, _process(None, "Take an accelerator's path; by default on all but a CPU.")
    ] = None
    cache: Annotated[Path | None, _process("DIR", "Where to keep compiled programs.")] = None
    no_cache: Annotated[bool, _process(None, "Do not keep them.", "--no-cache")] = False


@dataclass
class ClusterFlags(ProcessFlags):
    distributed: Annotated[
        bool, _process(None, "Join the processes of a cluster job.", "--distributed")
    ] = False
    coordinator: Annotated[Text, _process("HOST:PORT", "Process 0, outside a cluster job.")] = None
    processes: Annotated[Count, _process("N", "Their number, with --coordinator.")] = None
    process: Annotated[Count, _process("N", "This one's place, from 0.")] = None
