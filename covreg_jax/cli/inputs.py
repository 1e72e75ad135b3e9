"""The tables that commands read, with their coordinate system and their raster covariates."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from covreg_jax.cli import terminal
from covreg_jax.cli.config import Config, given, items, listed, pairs, typed
from covreg_jax.cli.flags import NewRowFlags, ReadingFlags
from covreg_jax.design.cubes import at_times
from covreg_jax.design.extract import like_training, text_columns
from covreg_jax.design.grids import Area, grid
from covreg_jax.errors import CovregError
from covreg_jax.io.coordinates import coordinates
from covreg_jax.io.crs import WGS84, as_wkt, east_north, is_geographic
from covreg_jax.io.raster_covariates import add_covariates
from covreg_jax.io.read import as_frame, read_table
from covreg_jax.io.source import split_name
from covreg_jax.util.names import count_text, find_column, has_column, name_key

_READING = ("decimal", "dates", "missing", "header", "encoding", "sheet", "layer", "text")


def reading_options(config: Config, flags: ReadingFlags) -> dict[str, Any]:
    own = given({key: getattr(flags, key) for key in _READING})
    return {key: getattr(config, key) for key in _READING} | own


def files_of(sources: Sequence[str | None]) -> list[Any]:
    """A raster's name may end in a band's, and a layer's file in the layer's."""
    return [split_name(source)[0] for source in sources if source]


@dataclass
class Source:
    """A file, and all that the config and the flags say about reading it. With none, a grid."""

    path: Path | None
    options: dict[str, Any]
    crs: Any
    rasters: dict[str, str]
    slopes: dict[str, str]
    slope_cells: int
    constants: dict[str, str]
    cell: float | None
    within: list[Any]  # distances, and files of polygons
    times: dict[str, Any]  # None for those of the data
    usual_times: dict[str, Any]  # the config's, which give way to a column or to any flag

    @classmethod
    def of(cls, path: Path | None, config: Config, flags: ReadingFlags) -> "Source":
        options, constants = given({key: getattr(flags, key) for key in _READING}), {}
        cell, within, times, usual = None, [], {}, dict[str, Any]()
        if isinstance(flags, NewRowFlags):
            constants, cell = pairs(flags.set, "--set"), flags.cell
            within = [text if os.path.exists(text) else typed(text) for text in flags.within or ()]
            named = {text.strip(): None for text in flags.times or () if "=" not in text}
            stated = pairs([text for text in flags.times or () if "=" in text], "--times")
            times = named | {name: items([text]) for name, text in stated.items()}
            usual = {config.times: None} if isinstance(config.times, str) else config.times or {}
            if path is None:  # the config's grid gives way to a file
                cell, within = (
                    config.cell if cell is None else cell,
                    within or listed(config.within),
                )
            elif cell is not None:
                raise CovregError(f"Give {path} or --cell, not both: each gives the places.")
        else:  # a config's sheet or header is that of the data
            options = reading_options(config, flags)
        return cls(
            path,
            options,
            flags.crs or config.crs,
            config.rasters | pairs(flags.raster, "--raster"),
            config.slopes | pairs(flags.slope, "--slope"),
            config.slope_cells if flags.slope_cells is None else flags.slope_cells,
            constants,
            cell,
            within,
            times,
            usual,
        )

    @property
    def files(self) -> list[Any]:
        """Every file that is read."""
        return [self.path, *files_of([*self.rasters.values(), *self.polygons])]

    @property
    def polygons(self) -> list[str]:
        return [each for each in self.within if isinstance(each, str)]

    @property
    def gives_rows(self) -> bool:
        return self.path is not None or self.cell is not None or bool(self.within)

    def training_rows(self, model: Any | None) -> pd.DataFrame:
        assert self.path is not None
        frame = read_table(self.path, **self.options)
        if model is None:
            if self.rasters or self.slopes:
                raise CovregError("Rasters are sampled at a model's sites. Give the model too.")
            return frame
        frame = as_frame(frame, model.coords, self.crs)
        if system := as_wkt(self.crs) or frame.attrs.get("crs") or (model.lonlat and WGS84):
            frame.attrs["crs"] = system
        if model.lonlat and not is_geographic(system):
            raise CovregError(
                "--lonlat needs degrees, but the coordinate system is a projected one. Leave it "
                "out, or give --crs EPSG:4326 to reproject a layer."
            )
        return self._with_covariates(frame, model.coords)

    def new_rows(self, fit: Any, optional: Sequence[str] = ()) -> pd.DataFrame:
        """The rows in the fit's names and system. They may lack the `optional` columns."""
        fitted, model = fit.training.table, fit.training.model.columns
        if not self.gives_rows:
            raise CovregError(
                "Give a table or a raster of places, or --cell or --within for a grid."
            )
        stated = as_wkt(self.crs)
        if self.path is None:
            frame = grid(
                fitted,
                model.coords,
                self.cell,
                self.within,
                lonlat=model.lonlat,
                crs=fitted.attrs.get("crs") or stated,
            )
            terminal.note(f"The grid has {count_text(len(frame), 'cell')}.")
        else:
            text = [*self.options.get("text", ()), *text_columns(fitted, model)]
            options: dict[str, Any] = self.options | {"text": text}
            frame = read_table(self.path, **options)
        if stated and "crs" not in frame.attrs:
            frame.attrs["crs"] = stated
            if "coords" not in frame.attrs and len(model.coords) > 1:
                frame.attrs["coords"] = [
                    find_column(frame, n).name for n in east_north(model.coords)
                ]
        system = fitted.attrs.get("crs") or (WGS84 if model.lonlat else stated)
        frame = as_frame(frame, model.coords, system)
        if system:
            frame.attrs["crs"] = system
        if is_raster := frame.index.name == "cell":
            # The raster that gives the cells often gives a covariate too, under its band's name.
            named = {name_key(name) for name in (*self.rasters, *self.slopes)}
            frame = frame.drop(columns=[band for band in frame if name_key(band) in named])
            frame = like_training(frame, fitted, model)
        if self.path is not None and self.within:
            sites = fitted.copy(deep=False)
            sites.attrs = {"crs": system}
            area = Area.of(sites, model.coords, self.within, model.lonlat)
            inside = area.contains(*coordinates(frame, model.coords))
            terminal.note(f"--within keeps {inside.sum():,} of {count_text(len(frame), 'row')}.")
            if not inside.any():
                raise CovregError(f"No row of {self.path} is within those limits. Widen --within.")
            frame = frame[inside]
        frame = self._with_covariates(frame, model.coords)
        for name, value in self.constants.items():
            if has_column(frame, name):
                raise CovregError(f"{self.path} has a column {name!r}. Leave out that --set.")
            frame[name] = value
        frame = self.at_times(frame, fitted)
        lacking = [n for n in model.predictors if not (has_column(frame, n) or n in optional)]
        if is_raster and lacking:
            raise CovregError(
                f"The model needs {lacking[0]!r}, which is no band of {self.path or 'the grid'}. "
                "Give it with --raster, --slope, --times or --set, or with the --config of the fit."
            )
        return frame

    def at_times(self, places: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
        usual = {
            name: each for name, each in self.usual_times.items() if not has_column(places, name)
        }
        if not (times := self.times or usual):
            return places
        cube = at_times(places, times, data)
        terminal.note(
            f"Each place is taken at {count_text(len(cube) // max(len(places), 1), 'time')}."
        )
        return cube

    def layers(self, frame: pd.DataFrame, coords: Sequence[str], *names: str | None) -> str | None:
        """The column that makes these rows a cube: one of the times asked for, or of `names`."""
        asked = [name for name in self.times or self.usual_times if name not in self.constants]
        if not frame.duplicated([find_column(frame, name).name for name in coords]).any():
            names = ()
        columns = [find_column(frame, n) for n in (*asked, *names) if n and has_column(frame, n)]
        return max(columns, key=pd.Series.nunique).name if columns else None

    def _with_covariates(self, frame: pd.DataFrame, coords: Sequence[str]) -> pd.DataFrame:
        if not (self.rasters or self.slopes):
            return frame
        return add_covariates(
            frame, coords, self.rasters, slopes=self.slopes, slope_cells=self.slope_cells
        )
