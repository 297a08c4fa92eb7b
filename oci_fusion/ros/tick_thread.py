"""Runs the estimator in a thread of its own, so that no tick delays a pose.

Only that thread touches the estimator. It gets actions through one queue, and hands back a copy of
the prediction, which the executor's thread carries forward by odometry.
"""

import itertools
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from oci_fusion.conversion.frontend import Frontend
from oci_fusion.conversion.readers.base import Reader, Reading
from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.poses import DetachedPoses
from oci_fusion.ros.clock_steps import Moment, read_clocks, step_between
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

SWITCH_INTERVAL = 2e-4  # seconds for which a thread waits for the interpreter's lock

Action = Callable[[int], None]  # takes the time


class Posted(NamedTuple):
    number: int
    moment: Moment
    source: str  # under which a refusal counts
    action: Action


class Snapshot(NamedTuple):
    poses: DetachedPoses
    number: int  # of the last action that it includes
    moment: Moment


class TickThread:
    """`advance` does what is due. Each action is given the time at which it was posted, so it
    need not wake the thread unless it is urgent."""

    def __init__(self, estimator: Estimator, advance: Action) -> None:
        self._estimator = estimator
        self._advance = advance
        self._inbox: deque[Posted] = deque()
        self._bell: SimpleQueue[bool] = SimpleQueue()  # false stops the thread
        self._numbers = itertools.count(1)
        self._done = 0
        self._moment = read_clocks()
        self._version: tuple[object, ...] = ()
        self._thread = threading.Thread(target=self._run, name="tick", daemon=True)
        self._busy = 0.0
        self.snapshot = Snapshot(estimator.output.detached(), 0, self._moment)

    def start(self) -> None:
        sys.setswitchinterval(SWITCH_INTERVAL)
        self._thread.start()

    def stop(self) -> None:
        self._bell.put(False)
        if self.is_alive:  # a node that fails to start is destroyed too
            self._thread.join()

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def present(self) -> int:
        """Returns the time on the clock as the estimator last saw it, though that may have been set
        since. Call it from the thread itself."""
        moment = read_clocks()
        return moment.now - step_between(self._moment, moment)

    def take_busy_time(self) -> float:
        """Returns the seconds of work since the last call. Call it from the thread itself."""
        busy = self._busy
        self._busy = 0.0
        return busy

    def post(self, action: Action, moment: Moment, source: str = "") -> int:
        """Returns the action's number."""
        number = next(self._numbers)
        self._inbox.append(Posted(number, moment, source, action))
        return number

    def wake(self) -> None:
        if self._bell.empty():
            self._bell.put(True)

    def _run(self) -> None:
        while True:
            began = time.perf_counter()
            self._take_inbox()
            self._advance(self._follow(read_clocks()))
            self._share()
            self._busy += time.perf_counter() - began
            wait = (self._estimator.due - time.time_ns()) / SECOND
            with suppress(Empty):
                if not self._bell.get(timeout=min(max(wait, 0.0), self._estimator.settings.period)):
                    return self._take_inbox()

    def _take_inbox(self) -> None:
        for _ in range(len(self._inbox)):
            self._done, moment, source, action = self._inbox.popleft()
            try:
                action(self._follow(moment))
            except RefusedError as refusal:
                self._estimator.health.record(source, refusal)

    def _follow(self, moment: Moment) -> int:
        """Returns the time to give the estimator. Two threads read the clock, so their readings may
        be a little out of order."""
        step = step_between(self._moment, moment)
        if step:
            self._estimator.clock_has_stepped(step)
            self._version = ()
        self._moment = moment._replace(now=max(moment.now, self._moment.now + step))
        return self._moment.now

    def _share(self) -> None:
        output = self._estimator.output
        before = self._version
        self._version = output.version
        if not before or any(a is not b for a, b in zip(before, self._version, strict=True)):
            self.snapshot = Snapshot(output.detached(), self._done, self._moment)


class ForwardedHealth(Health):
    """The readers' counters. Their faults are also passed on to the estimator's."""

    def __init__(self, forward: Callable[[str, RefusedError], None]) -> None:
        super().__init__()
        self._forward = forward

    def record(self, source: str, fault: RefusedError) -> None:
        super().record(source, fault)
        self._forward(source, fault)


class ThreadedFrontend(Frontend):
    """Reads messages in the executor's thread, and posts what they hold to the tick's."""

    def __init__(self, estimator: Estimator, thread: TickThread) -> None:
        super().__init__(estimator, ForwardedHealth(self._forward))
        self._thread = thread
        self._snapshot = thread.snapshot
        self._moment = read_clocks()
        self._number = 0  # of the last action that it posted
        self._unfused: deque[tuple[int, Moment, str, Sample]] = deque()

    @property
    def poses(self) -> DetachedPoses:
        return self._snapshot.poses

    def now(self) -> int:
        """Returns the time, and brings the poses up to it. Call it first in each callback."""
        moment = read_clocks()
        if step_between(self._moment, moment):
            self.router.follow_clock_step()
        latest = self._thread.snapshot
        if latest is not self._snapshot:
            self._snapshot = latest
            self._moment = latest.moment
            while self._unfused and self._unfused[0][0] <= latest.number:
                self._unfused.popleft()
            for _, then, source, sample in self._unfused:
                self._move_to(then)
                self.poses.add_odometry(source, sample, then.now)
        self._move_to(moment)
        return moment.now

    def call(self, action: Action) -> None:
        """Runs an action in the tick's thread, as soon as that is free."""
        self._thread.post(action, read_clocks())
        self._thread.wake()

    def _move_to(self, moment: Moment) -> None:
        self.poses.clock_offset -= step_between(self._moment, moment)
        self._moment = moment

    def _hand_over(self, topic: str, action: Action, now: int) -> None:
        self._number = self._thread.post(action, self._moment, topic)
        if not self.poses.has_pose:  # any input may be the one that starts the robot
            self._thread.wake()

    def _set_pose(self, pose: Array, covariance: Array, now: int) -> None:
        self.call(partial(self.estimator.set_pose, pose, covariance))

    def _take(self, reader: Reader[Any], reading: Reading, now: int) -> None:
        super()._take(reader, reading, now)
        if isinstance(reading, Sample):
            self._unfused.append((self._number, self._moment, reader.name, reading))
            self.poses.add_odometry(reader.name, reading, now)

    def _forward(self, source: str, fault: RefusedError) -> None:
        self._thread.post(lambda _: self.estimator.health.record(source, fault), self._moment)
