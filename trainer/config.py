"""Typed settings. Each class is a section of the command line's config and a keyword of the Python verbs."""

from dataclasses import dataclass, field


@dataclass
class Columns:
    """What the table's columns are called (`data.columns.*`)."""

    series: list[str] = field(default_factory=lambda: ["product"])
    hierarchy: list[str] = field(default_factory=lambda: ["category"])
    time: str = "time_period"
    units: str = "units_sold"
    price: str | None = "price"
    log_price: str | None = None
    revenue: str | None = None
    covariates: list[str] = field(default_factory=list)
    stockout: str | None = None
    availability: str | None = None
    market: list[str] = field(default_factory=list)
    customer: str = "customer"
    bought: str = "bought"
    cost: str = "cost"


@dataclass
class ReadOptions:
    """How to read a file (`data.*`). `None` means work it out from the file, and stop if that is ambiguous."""

    aggregate: str | None = None  # day, week or month: the rows are transaction lines
    date_order: str | None = None  # dmy, mdy or ymd
    decimal: str | None = None  # "." or ","
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None


@dataclass
class ModelConfig:
    """Which model, and its options (`model.*`). `None` takes the named model's default for the data at hand."""

    name: str = "elasticity"  # elasticity, store, local_level or purchase
    likelihood: str = "auto"  # negative_binomial, negative_binomial_linear, poisson or tweedie
    elasticity_mean: float | None = None  # the prior at the top of the hierarchy
    elasticity_sd: float | None = None
    elasticity_level: str = "series"  # or a hierarchy column, or global: the finest level with its own elasticity
    elasticity_spreads: list[float] | None = None  # fixed, one a hierarchy level and then the series'
    negative_elasticity: bool = False  # restrict elasticities to negative values
    baseline_sd: float | None = None  # fixed, unpooled Normal(0, sd) baselines
    correlated: bool = True  # learn the correlation of a series' baseline and elasticity
    period_effects: bool | None = None
    period_effect_sd: float | None = None  # fixed
    weekday: bool | None = None
    yearly: bool | None = None
    day_of_month: bool | None = None
    level: bool | None = None  # a random walk for each series
    level_every: int | None = None  # periods between its states
    interactions: list[str] | None = None  # "a:b", each side a covariate or weekday


@dataclass
class InferenceConfig:
    """How to fit (`inference.*`)."""

    name: str = "svi"  # or nuts
    batch_size: int | None = None  # series a step, over all devices
    max_epochs: int = 200
    tolerance: float = 0.01  # converged when an epoch moves estimates by less than this many posterior sds
    rank: int | None = None  # directions in which a group's period effects keep their covariance
    warmup: int = 500  # nuts
    draws: int = 500  # nuts, a chain
    chains: int = 2  # nuts


@dataclass
class CheckpointConfig:
    """When to save (`checkpoint.*`). A fit also saves when it ends and when a signal stops it."""

    every_steps: int | None = None
    every_seconds: float | None = 300.0
    keep: int = 2


@dataclass
class ClusterConfig:
    """Where to run (`cluster.*`)."""

    cpu_devices: int | None = None  # one a core by default
    coordinator: str | None = None  # host:port of process 0
    num_processes: int = 1
    process_id: int = 0
    local_device_ids: list[int] | None = None  # this process's GPUs, when several processes share a host
    detect: bool = False  # let JAX find the other hosts of a TPU slice
    memory_gb: float | None = None  # a process's budget; rows beyond it stream from disk
    cache_dir: str | None = None  # where streamed rows go; the system's temporary folder by default
    compilation_cache: str | None = "auto"  # a folder, auto for the user's cache folder, or null


@dataclass
class MetricsConfig:
    """What to record beside `metrics.jsonl` (`metrics.*`)."""

    tensorboard: bool = False
    profile: bool = False


@dataclass
class ExportConfig:
    """How tables are written (`export.*`)."""

    format: str = "parquet"  # or csv
    components: bool | None = None  # fit writes tables/components; by default if it has a level and no period effects


@dataclass
class BacktestConfig:
    """Rolling origins (`backtest.*`)."""

    horizon: int | None = None  # periods a fold; follows the data's frequency by default
    folds: int = 1
    season: int | None = None  # periods that the seasonal-naive baseline looks back; follows the frequency by default


@dataclass
class PricingConfig:
    """What `price` maximises, and its limits (`pricing.*`)."""

    objective: str = "profit"  # or revenue
    max_change: float | None = 0.2  # as a share of the current price; null for no limit
    min_margin: float | None = None  # the least (price - cost) / price
    endings: list[float] = field(default_factory=list)  # such as [0.49,0.99]
    max_extrapolation: float | None = 0.25  # the share by which to go beyond the prices observed; null for no limit
    min_p_gain: float | None = None  # keep the current price unless a gain is at least this probable
    shared_by: list[str] = field(default_factory=list)  # rows that agree in these columns get one price


@dataclass
class OrderingConfig:
    """The costs that `order` weighs (`ordering.*`)."""

    shortage_cost: float = 1.0
    excess_cost: float = 1.0
    pack_size: float = 1
