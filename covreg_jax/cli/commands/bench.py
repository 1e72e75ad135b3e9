"""`covreg bench`."""

from pathlib import Path
from typing import Any

from covreg_jax import bench
from covreg_jax.cli import outputs, terminal
from covreg_jax.cli.config import converted, given, items, typed
from covreg_jax.util.config import check_keywords, read_toml


def benchmark(folder: Path, config_file: Path | None, flags: dict[str, Any]) -> None:
    flags = given(flags)
    for name in flags.keys() & {"sections", "sizes"}:
        flags[name] = [typed(item) for item in items(flags[name])]
    table = (read_toml(config_file) if config_file else {}) | flags
    check_keywords(bench.Settings, table, "the benchmark")
    if table.get("sections") == ["all"]:
        table["sections"] = bench.SECTIONS
    settings = converted(table, bench.Settings, "the benchmark's settings")
    with terminal.progress() as progress:
        text = bench.run_benchmark(settings, folder, progress)
    terminal.show(text.rstrip())
    outputs.wrote(folder)
