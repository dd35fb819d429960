from collections.abc import Callable
from typing import Any, Literal, TypeAlias, TypedDict

from numpy.typing import NDArray

from ._arguments import Request, Signal
from ._lazy import Chunk

__version__: str

Sums: TypeAlias = tuple[
    NDArray[Any],
    NDArray[Any],
    NDArray[Any],
    NDArray[Any],
    tuple[float, int, bool],
    list[tuple[float, list[float]]],
    str,
]

class Variable(TypedDict):
    path: str
    axes: list[str]
    values: NDArray[Any]
    description: str
    unit: str

class Contents(TypedDict):
    format_version: int
    attributes: dict[str, str]
    pixel_size: dict[str, float]
    variables: list[Variable]
    flags: list[tuple[str, int]]
    warnings: list[str]

class Histograms(TypedDict):
    counts: NDArray[Any]
    axes: str
    bin_width_ns: float | None
    period_ns: float | None
    pulses: float | None
    start_ns: float
    detectors: str | None
    irf: tuple[NDArray[Any], float | None, float] | None
    dnl: NDArray[Any] | None
    pixel_size: dict[str, float]
    warnings: list[str]

class Plan(TypedDict):
    shared: str
    letters: str
    channel: int | None
    radius: int
    learns: bool
    mask: NDArray[Any] | None
    labels: NDArray[Any] | None

class Flag(TypedDict):
    name: str
    heading: str
    help: str
    kind: Literal["switch", "choice", "file", "text", "list"]
    form: str
    choices: list[str]

class Reader:
    def __init__(self, path: str, keywords: str) -> None: ...
    @property
    def axes(self) -> str: ...
    @property
    def shape(self) -> list[int]: ...
    @property
    def pixel_size_um(self) -> tuple[float, float] | None: ...
    def intensity(self) -> NDArray[Any]: ...
    def image(self, spec: str) -> NDArray[Any]: ...
    def fit(self, pixels: NDArray[Any], keywords: str) -> Contents: ...

def run(args: list[str]) -> int: ...
def flag_names(of: str) -> list[str]: ...
def describe_flags() -> list[Flag]: ...
def is_result(path: str) -> bool: ...
def table_of_regions(path: str) -> tuple[list[str], list[list[str]]]: ...
def fit(
    counts: str | Signal,
    request: Request,
    output: str | None,
    force: bool,
    watcher: Callable[[int, int], object] | None,
) -> tuple[Contents, str]: ...
def share_lifetimes(inputs: list[tuple[str | Signal, Request]]) -> tuple[str, list[str]]: ...
def open_result(path: str) -> Contents: ...
def read(path: str, keywords: str) -> Histograms: ...
def simulate(
    keywords: str, output: str | None, force: bool
) -> tuple[Histograms, list[tuple[str, str, NDArray[Any]]]]: ...
def plan(counts: Signal, request: Request) -> Plan: ...
def survey_chunk(chunk: Chunk, shared: str) -> Sums: ...
def calibrate(
    counts: Signal, request: Request, shared: str, surveys: list[Sums]
) -> tuple[Contents, str]: ...
def fit_chunk(chunk: Chunk, shared: str) -> Contents: ...
