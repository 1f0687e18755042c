"""The message that says why an accuracy was not reached, and what would help."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .budget import Budget

_STOPS = {
    "time": "The time limit came first",
    "interrupt": "The search was interrupted",
    "failure": "The equations could not be solved on a finer mesh",
}


class Causes(NamedTuple):
    """The facts about the search for an accuracy that may explain why it was missed."""

    stopped: str  # "time", "interrupt" or "failure", if the trials were cut short
    singular: Collection[str]
    chose_steps: bool
    given: Collection[str]  # the keys of [method] and [time]


def shortfall(budget: Budget, causes: Causes) -> str:
    """Return why a budget misses its accuracy, or nothing if it does not."""
    output, part, error = budget.worst
    assert budget.accuracy
    if error <= budget.accuracy:
        return ""
    start, missed = f"accuracy {budget.accuracy:g} was not reached", budget.relative.sum(axis=0) > budget.accuracy
    singular = [
        name for name, is_missed in zip(budget.names, missed, strict=True) if is_missed and name in causes.singular
    ]
    if singular:
        others = " The other outputs have the accuracy." * bool(missed.sum() == len(singular))
        return (
            f"{start}: {', '.join(singular)} {'is' if len(singular) == 1 else 'are'} singular, as at a point source or "
            f"where boundary values jump, so no mesh lowers the error.{others} Move the probe or smooth the data, or "
            "list the outputs that matter in method.accuracy_for"
        )
    absolute = budget.by_output[output]["total"]
    size = f"{absolute:.2g}, which is {error:.2g} of its size" if np.isfinite(error) else "an unknown amount"
    return f"{start}: {output} may be off by {size}. {_cause(part, causes)}"


def _cause(part: str, causes: Causes) -> str:
    if causes.stopped:
        return _STOPS[causes.stopped]
    if part == "coupling":
        return "The coupling, its tolerance or the precision makes most of that. Leave them out"
    if part == "steps" and not causes.chose_steps:
        return "The given steps make most of that. Leave them out, or take more"
    if part == "steps":
        return "The steps make most of that, and more would take too long" + ". Leave the scheme out" * (
            "scheme" in causes.given
        )
    return (
        "The mesh makes most of that, and a finer one would take too much time or memory. The output may be nearly "
        "singular. Ask for less, or list the outputs that matter in method.accuracy_for"
    ) + ", or leave the degree out" * ("degree" in causes.given)
