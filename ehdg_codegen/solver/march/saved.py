"""A batch part way through its steps, as named arrays from which any CPU and any later version can go on.

The solver lays members along the lanes of padded vectors, and keeps cells in an order of its own. The saved form has
the members alone on the last axis, and the cells in the mesh's order. The names are part of the checkpoints' format.
"""

from collections.abc import Mapping

import numpy as np

from ...arrays import Floats, Ints
from ...compiler.records import from_lanes, to_lanes
from .stepper import Stepper
from .strategies import STRATEGIES, Strategy
from .track import Track

SavedBatch = Mapping[str, np.ndarray]


def saved_members(saved: SavedBatch) -> Ints:
    """Return the positions of a saved batch's members in their ensemble."""
    return saved["index"]


def saved_strategy(saved: SavedBatch) -> Strategy:
    return STRATEGIES[int(saved["way"])]


def saved_step(saved: SavedBatch) -> int:
    return int(saved["step"])


def state_bytes(stepper: Stepper) -> int:
    """Return roughly the size of a batch's saved form."""
    equation = stepper.batch.equation
    states = sum(track.history.kept_states for track in stepper.tracks)
    return 8 * states * equation.space.cell_count * equation.sizes.state * stepper.batch.width


def save_batch(stepper: Stepper) -> SavedBatch:
    """Return all that `restore_batch` needs to go on from the last step."""
    count, saved = len(stepper.batch.members), dict[str, np.ndarray]()
    with np.errstate(all="ignore"):
        for number, track in enumerate(stepper.tracks):
            saved |= {name + _ending(number): array for name, array in _save_track(stepper, track).items()}
    progress = {"step": np.array(stepper.step), "way": np.array(stepper.strategy.code)}
    return saved | progress | {"index": stepper.batch.members.index, "kept": stepper.kept[:count]}


def restore_batch(stepper: Stepper, saved: SavedBatch) -> None:
    """Put a new stepper of the same members into the state that was saved."""
    stepper.step = saved_step(saved)
    for number, track in enumerate(stepper.tracks):
        _restore_track(stepper, track, saved, _ending(number))
    stepper.kept[: len(stepper.batch.members)] = saved["kept"]


def _ending(equation: int) -> str:
    return f"@{equation}" if equation else ""


def _memories(stepper: Stepper, track: Track) -> dict[str, dict[str, Floats]]:
    """Return the arrays with an entry for each lane that pass from step to step, by their owner's name."""
    recorder = track.recorder
    own = {"recorder": recorder.memory, "guard": track.guard.memory} | stepper.corrector.memories()
    return own | ({"over_time": recorder.over_time.memory} if recorder.over_time else {})


def _save_track(stepper: Stepper, track: Track) -> dict[str, np.ndarray]:
    history, count, position = track.history, len(track.batch.members), track.equation.space.numbering.position
    history.finish()
    by_lane = {
        f"{owner}.{name}": a for owner, memory in _memories(stepper, track).items() for name, a in memory.items()
    }
    by_lane["offset"] = track.batch.offset  # so that a later version may choose another
    by_lane["iterations"] = history.iterations / track.steps.solve_count
    by_cell = {f"state.{age}": state for age, state in enumerate(history.states)}
    by_cell |= {f"cells.{name}": array for name, array in history.carried_arrays().items()}
    return (
        {name: array[..., :count] for name, array in by_lane.items()}
        | {name: np.zeros(0) if a is None else from_lanes(a)[position, :, :count] for name, a in by_cell.items()}
        | {f"recorder.{name}": array for name, array in track.recorder.snapshots.memory.items()}
    )


def _restore_track(stepper: Stepper, track: Track, saved: SavedBatch, ending: str) -> None:
    history, recorder, equation = track.history, track.recorder, track.equation

    def has(name: str) -> bool:
        return name + ending in saved

    def by_lane(name: str) -> Floats:
        values = saved[name + ending]
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % equation.lanes)], "edge")

    def by_cell(name: str) -> Floats:
        values = by_lane(name)
        return (
            to_lanes(values[equation.space.numbering.order], equation.lanes)
            if values.size
            else history.batch.new_state()
        )

    for owner, memory in _memories(stepper, track).items():
        memory.update({name: by_lane(f"{owner}.{name}") for name in memory if has(f"{owner}.{name}")})
    recorder.snapshots.memory.update({name: saved[f"recorder.{name}{ending}"] for name in recorder.snapshots.memory})
    if recorder.over_time and has("recorder.courses"):  # format 2 kept the values after every step
        for step, values in enumerate(by_lane("recorder.courses")[: saved_step(saved) + 1]):
            recorder.over_time.add(step, values)
    for name, array in history.carried_arrays().items():
        array[...] = by_cell(f"cells.{name}")
    history.states = [by_cell(f"state.{age}") for age in range(history.kept_states) if has(f"state.{age}")]
    history.iterations[:] = by_lane("iterations") * track.steps.solve_count if has("iterations") else 0
