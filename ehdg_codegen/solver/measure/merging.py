"""The outcomes of a system's equations as one, and back."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...problem.definition import Definition
from .moments import Moments
from .recorder import Outcome

Arrays = Mapping[str, np.ndarray]

_BY_STEP = ("history", "at_times")


def merged(problem: Definition, outcomes: Sequence[Outcome], of_flow: Arrays | None) -> Outcome:
    """The outputs and the flows follow the problem's lists. Each equation keeps its other arrays too, for `of_part`."""
    parts, found = problem.parts, [outcome.arrays for outcome in outcomes]
    final = {name: row for part, own in zip(parts, found, strict=True) for name, row in _final(part, own).items()}
    if of_flow and (flow := problem.flow_part):
        of_water = _final(flow, of_flow)
        final |= {name: of_water[own] for name, own in problem.outputs_of_the_flow.items()}
    arrays = {name: found[0][name] for name in ("way", "solves", "lag_error")}
    arrays["iterations"] = np.max([own["iterations"] for own in (*found, *filter(None, [of_flow]))], axis=0)
    arrays["outputs"] = np.array([final[name] for name in problem.outputs])
    arrays["flows"] = np.vstack([own["flows"] for own in found])
    for name in found[0].keys() & _BY_STEP:
        halves = [np.split(own[name], [len(part.outputs_of_a_step)], 1) for part, own in zip(parts, found, strict=True)]
        arrays[name] = np.hstack([pair[half] for half in (0, 1) for pair in halves])
    for name in found[0].keys() & {"errors", "peak_norm"}:
        arrays[name] = np.linalg.norm([own[name] for own in found], axis=0)
    for part, own in (*enumerate(found), ("flow", of_flow or {})):
        arrays |= {f"{name}@{part}": values for name, values in own.items() if name not in _BY_STEP}
    moments = [outcome.moments for outcome in outcomes if outcome.moments]
    if not moments:
        return Outcome(outcomes[0].index, arrays)
    mean, squares = np.hstack([each.mean for each in moments]), np.hstack([each.squares for each in moments])
    return Outcome(outcomes[0].index, arrays, Moments(moments[0].count, mean, squares))


def of_part(arrays: Arrays, part: int | str) -> Arrays:
    """Those of a species by its number, or of the "flow". An equation that stands alone has all."""
    ending = f"@{part}"
    return {name.removesuffix(ending): values for name, values in arrays.items() if name.endswith(ending)} or arrays


def _final(part: Definition, arrays: Arrays) -> dict[str, np.ndarray]:
    return dict(zip([*part.outputs, *part.flows], [*arrays["outputs"], *arrays["flows"]], strict=True))
