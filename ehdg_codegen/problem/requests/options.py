"""Reading the [method] and [output] tables."""

from dataclasses import dataclass, fields

from ...errors import InputError
from ...formulas.scope import Scope
from ...inputs.limits import MAX_DEGREE, MAX_STEPS, check_memory
from ...inputs.section import Section, is_list
from ..timeline.time import Time

COUPLINGS = ("auto", "lagged", "converged", "separate")
SOLVERS = ("auto", "direct", "iterative")


@dataclass(frozen=True)
class Method:
    """The settings of the discretisation in space and of the solvers."""

    degree: int
    tau: str | float
    coupling: str
    tolerance: float  # of `converged`, relative, over the whole run
    accuracy: float | None = None
    probes: str = "u"  # or "u_star"
    precision: str = "double"  # of the stored factors of members with their own matrices
    solver: str = "auto"  # of the trace system
    accuracy_for: tuple[str, ...] = ()  # the outputs and flows that the accuracy covers; if none, all
    time_limit: float | None = None  # seconds


@dataclass(frozen=True)
class Output:
    """The snapshots, fields and histories that a run records beside its outputs."""

    every: int | None  # steps between snapshots of the fields
    fields: str
    history: bool
    times: tuple[float, ...] = ()  # of further snapshots
    exceeds: tuple[float, ...] = ()  # the levels of the maps of risk


def read_method(root: Section, scope: Scope) -> Method:
    """Read the [method] table, with defaults for the keys that it lacks."""
    section = root.section("method", [field.name for field in fields(Method)])
    tau = section.get("tau", "auto")
    if not (isinstance(tau, str) and tau in ("auto", "paper")):
        try:
            tau = scope.number(tau, section.path("tau"))
        except InputError as error:
            raise InputError(f'{error} (tau is "auto", "paper" or a positive number)') from None
        if tau <= 0:
            raise InputError(f'method.tau must be "auto", "paper" or a positive number, not {tau:g}')
    tolerance = scope.number(section.get("tolerance", 1e-8), section.path("tolerance"))
    if not 1e-14 <= tolerance <= 1e-2:
        raise InputError(f"method.tolerance must lie between 1e-14 and 0.01, not {tolerance:g}")
    degree = section.count("degree", 0, max(MAX_DEGREE.values()), default=1)
    accuracy = scope.number(section["accuracy"], section.path("accuracy")) if "accuracy" in section else None
    if accuracy is not None and not 1e-9 <= accuracy <= 0.5:
        raise InputError(
            f"method.accuracy is a share, such as 0.01, and must lie between 1e-9 and 0.5, not {accuracy:g}"
        )
    coupling, probes = section.choice("coupling", COUPLINGS), section.choice("probes", ("u", "u_star"))
    precision, solver = section.choice("precision", ("double", "single")), section.choice("solver", SOLVERS)
    return Method(degree, tau, coupling, tolerance, accuracy, probes, precision, solver, *_read_search(section, scope))


def _read_search(section: Section, scope: Scope) -> tuple[tuple[str, ...], float | None]:
    """Read which outputs the accuracy covers, and how long the search for it may take."""
    promised = section.get("accuracy_for", ())
    promised = [promised] if isinstance(promised, str) else promised
    if "accuracy_for" in section and not (
        is_list(promised) and len(promised) and all(isinstance(n, str) for n in promised)
    ):
        raise InputError('method.accuracy_for must list the names of some outputs, such as ["integral", "flow.xmax"]')
    limit = scope.number(section["time_limit"], section.path("time_limit")) if "time_limit" in section else None
    if limit is not None and limit <= 0:
        raise InputError(f"method.time_limit must be a positive number of seconds, not {limit:g}")
    return tuple(map(str, promised)), limit


def read_output(root: Section, scope: Scope, time: Time) -> Output:
    """Read the [output] table, with defaults for the keys that it lacks."""
    section = root.section("output", ("every", "times", "fields", "history", "exceeds"))
    every = section.count("every", 1, MAX_STEPS) if "every" in section else None
    has_times = "times" in section and not time.steady
    times = sorted(set(scope.times(section["times"], section.path("times")).tolist())) if has_times else []
    for moment in times:
        if moment < 0:
            raise InputError(f"output.times: {moment:g} lies before the start")
    times = [moment for moment in times if moment < time.end]  # so that a run can be cut short
    fields = section.choice("fields", ("statistics", "members", "none"))
    levels = section.get("exceeds", None)
    if fields == "none":
        section.refuse(["exceeds"], 'cannot be used with fields = "none"')
    exceeds: list[float] = []
    if levels is not None:
        exceeds = scope.numbers(levels if is_list(levels) else [levels], section.path("exceeds")).tolist()
    return Output(every, fields, section.flag("history"), tuple(times), tuple(dict.fromkeys(map(float, exceeds))))


def check_snapshots(output: Output, time: Time, cells: int) -> None:
    """Refuse an `output.every` whose snapshots could not fit in memory even at degree 0."""
    if output.every and output.fields != "none":
        count = time.steps // output.every
        what = f"output.every: keeping {count:,} snapshots"
        check_memory(count * (200.0 * cells + 1000), what, "Raise it, for fewer snapshots")
