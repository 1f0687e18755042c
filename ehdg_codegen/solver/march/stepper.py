"""The one stepper, which takes a batch from the start to the final time."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Flags
from ..moments import Moments
from ..outcome import Outcome, take_members
from .correctors.base import Corrector
from .strategies import Strategy
from .track import Track


class Stepper:
    """Takes the solves of each step through a corrector, and records the results.

    The corrector clears `kept` for the members that it cannot serve, and the rest go on.
    """

    def __init__(self, tracks: Sequence[Track], corrector: Corrector, strategy: Strategy) -> None:
        self.tracks, self.corrector, self.strategy, self.kept = tracks, corrector, strategy, corrector.kept
        self.batch, self._steps = tracks[0].batch, tracks[0].steps
        self.step: int | None = None  # the last one that was begun; the start is step 0

    @property
    def share_done(self) -> float:
        """The number of kept members times the share of the steps that they have taken."""
        return float(self.kept.sum() * (self.step or 0) / self.batch.equation.time.steps)

    def run(
        self,
        after_step: Callable[["Stepper"], None] | None = None,
        last_step: int | None = None,
        keeps_last_state: bool = False,
    ) -> None:
        """Step to the end or to `last_step`, or until no member is left."""
        steps = self.batch.equation.time.steps
        with np.errstate(all="ignore"):  # dropped members may hold anything
            if self.step is None:
                self._start()
            for step in range((self.step or 0) + 1, (last_step or steps) + 1):
                for substep in self._steps.substeps(step):
                    self.corrector.solve(substep)
                self._end_step(step)
                if not self.kept.any():
                    break
                if after_step and step < steps:
                    after_step(self)
            for track in self.tracks:
                if keeps_last_state:
                    track.history.finish()
                elif self.kept.any():
                    track.history.finish_without_state()

    def can_leave_out_dropped(self) -> bool:
        """Return whether the results of the kept members can be given without those that were dropped."""
        return all(track.recorder.snapshots.can_leave_out(self.kept) for track in self.tracks)

    def outcome(self, kept: Flags | None = None) -> Outcome:
        """Return the results of the members in the lanes that `kept` flags, by default those that were not dropped."""
        kept = self.kept if kept is None else kept
        lanes, flow = np.flatnonzero(kept), self.batch.solved.flow
        with np.errstate(all="ignore"):
            moments = Moments.side_by_side([track.recorder.snapshots.moments(kept) for track in self.tracks])
            results = tuple(track.result(kept, self.corrector.has_balance) for track in self.tracks)
            lag_error = np.minimum(self.corrector.relative_error(), 1e300)
        every_lane = Outcome(self.batch.padded.index, np.full(len(kept), self.strategy.code), lag_error, results)
        of_flow = flow and take_members(flow.result, lanes * self.batch.equation.form.flow_differs)
        return replace(take_members(every_lane, lanes), flow=of_flow, moments=moments)

    def _start(self) -> None:
        self.corrector.start()
        for track in self.tracks:
            if track.recorder.followed:
                track.recorder.add_start(track.first_reading())
        self._end_step(0)

    def _end_step(self, step: int) -> None:
        self.step = step
        self.corrector.review(step)
        for track in self.tracks:
            track.record_state(step, self.kept)
