"""What the benchmark measures, and for how long."""

from dataclasses import dataclass

from covreg_jax.errors import CovregError
from covreg_jax.solvers.dense.solver import MAX_DENSE_ROWS
from covreg_jax.util.counts import check_counts

SECTIONS = (
    "ratios",
    "throughput",
    "ratios_large",
    "sampler",
    "gibbs",
    "prediction",
    "sweep",
    "memory",
    "cache",
    "devices",
)
_FEWEST_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults take about a minute, and need no files.

    sections: any of SECTIONS, which run in the order given.
    data: a folder with COprecip1981.csv and conus_precip_2018.csv. Without them, the shipped
        stations and `large_size` simulated sites stand in.
    sizes: the numbers of sites at which throughput is measured.
    repeats: rounds in which each contestant runs for at least `repeat_seconds`. After three
        rounds, no more are begun once a contest has taken `contest_seconds`.
    sampler_seeds: how many times the default sampler is run.
    nuts_chains, nuts_warmup, nuts_draws: plain NUTS, by default with a chain for each core.
    gibbs_iterations: warm-up included.
    holdouts, sweep_warmup, sweep_draws: the sweep, and the lengths of its chains.
    sweep_repeats: rounds in which it runs once on each number of devices.
    small_jobs: whether the section `devices` takes tiny data.
    """

    sections: tuple[str, ...] = ("ratios", "throughput")
    data: str | None = None
    seed: int = 0
    sizes: tuple[int, ...] = (100, 300, 1000)
    large_size: int = 2311
    repeats: int = 7
    repeat_seconds: float = 0.05
    contest_seconds: float = 5.0
    sampler_seeds: int = 3
    nuts_chains: int | None = None
    nuts_warmup: int = 500
    nuts_draws: int = 500
    gibbs_iterations: int = 10_000
    prediction_draws: int = 200
    holdouts: int = 8
    sweep_warmup: int = 1000
    sweep_draws: int = 100
    sweep_repeats: int = 3
    small_jobs: bool = False

    def __post_init__(self) -> None:
        check_counts(self, seed=0, large_size=_FEWEST_ROWS, repeats=1, sampler_seeds=1)
        check_counts(self, nuts_chains=1, nuts_warmup=1, nuts_draws=10, gibbs_iterations=20)
        check_counts(self, prediction_draws=1, holdouts=1, sweep_warmup=0, sweep_draws=10)
        check_counts(self, sweep_repeats=1)
        unknown = [name for name in self.sections if name not in SECTIONS]
        if unknown or not self.sections:
            raise CovregError(
                f"sections is a list of one or more of {', '.join(SECTIONS)}, "
                f"not {self.sections!r}."
            )
        sizes = (*self.sizes, self.large_size)
        wrong = [n for n in sizes if not (type(n) is int and _FEWEST_ROWS <= n <= MAX_DENSE_ROWS)]
        if wrong or not self.sizes:
            raise CovregError(
                f"sizes and large_size take whole numbers from {_FEWEST_ROWS} to "
                f"{MAX_DENSE_ROWS:,}, not {wrong}."
            )
        for name in ("repeat_seconds", "contest_seconds"):
            if not 0 <= (value := getattr(self, name)) < float("inf"):
                raise CovregError(f"{name} must be a finite number from 0, not {value!r}.")
