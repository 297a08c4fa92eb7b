"""Each kind of input and option, through real messages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from oci_fusion import SolverError
from oci_fusion.conversion import messages
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.fusion import tick, weighting
from oci_fusion.models.kinds import KINDS
from oci_fusion.ros.runtime import make
from support.bench import STEP, Bench, assert_same_estimate, assign, run_together, with_fixes
from support.marks import sampled

SPACES = pytest.mark.parametrize("space", ["planar", "spatial"])


@pytest.mark.parametrize("message", ["PoseStamped", "nav_msgs/Odometry"])
def test_every_pose_message_gives_the_same_fix(message):
    def give(bench):
        fix = bench.fix()
        pose = fix.pose.pose if message == "PoseStamped" else fix.pose
        bench.give(
            "fix",
            make(
                messages.POSE if message == "PoseStamped" else messages.ODOMETRY,
                header=fix.header,
                pose=pose,
            ),
        )

    bench = Bench(inputs={"fix": {"message": message, "noise": 0.05}}).run(2, give)
    assert_same_estimate(bench, Bench().run(2, with_fixes))


@SPACES
@pytest.mark.parametrize("kind", KINDS)
def test_a_mounted_sensor_of_each_kind_agrees_with_the_truth(space, kind):
    dof = 3 if space == "planar" else 6
    mounting = np.linspace(0.3, -0.4, dof)
    landmark = np.linspace(6, 1, dof)
    source = {"type": kind, "mounting": list(mounting)}
    bench = Bench(pose_space=space, inputs={"it": source}, landmarks={"l": list(landmark)})
    bench.velocity[-1] = 0.3

    def give(bench):
        sensor = bench.space.matrix(bench.truth) @ bench.space.matrix(mounting)
        relative = np.linalg.inv(sensor) @ bench.space.matrix(landmark)
        values = KINDS[kind].predict(bench.space, relative[None])[0].tolist()
        absolute = KINDS[kind].absolute
        bench.give(
            "it",
            bench.fix(pose=bench.space.vector(sensor))
            if absolute
            else bench.observation("l", values),
        )

    assert bench.run(3, give).nees < 1e-12
    assert bench.health.fused["it"] == 5


@SPACES
@pytest.mark.parametrize("use_twist", [False, True])
def test_mounted_odometry_gives_the_motion_of_the_base(space, use_twist):
    mounting = np.linspace(0.5, 1.0, 3 if space == "planar" else 6)
    bench = Bench(
        pose_space=space, inputs={"odom": {"mounting": list(mounting), "use_twist": use_twist}}
    )
    bench.velocity[-1] = 0.5
    space = bench.space
    mount = space.matrix(mounting)

    def mounted(message):
        pose = space.vector(space.matrix(bench.in_odom) @ mount)
        twist = space.log(np.linalg.inv(mount) @ space.exp(bench.velocity) @ mount)
        return messages.make_odometry(make, space, message.header, "", (pose, None), (twist, None))

    assert bench.run(3, odometry=mounted).nees < 1e-12
    assert_allclose(
        bench.estimator._life.predictor.odometers["odom"].velocity()[0], bench.velocity, atol=1e-9
    )


def test_two_odometries_halve_the_variance_and_cover_for_each_other():
    options = {"initial_noise": 1e-9}
    one = Bench(**options)
    two = Bench(**options, inputs={"visual": {"type": "odometry"}})

    def both(message):
        two.give("visual", message)
        return message

    halved = two.run(2, odometry=both).fused[-1].estimate.covariance
    assert_allclose(2 * halved, one.run(2).fused[-1].estimate.covariance, atol=1e-9)
    assert two.run(2, odometry=lambda m: assign(both(m), "header.stamp.sec", 0)).nees < 1e-12
    assert two.estimate.covariance[0, 0] < one.run(2).estimate.covariance[0, 0]


def test_a_stated_twist_covariance_is_that_of_each_message():
    def stated(message):
        message.twist.covariance = (0.05**2 / 0.05 * np.eye(6)).ravel()
        return message

    assert_same_estimate(
        Bench(inputs={"odom": {"noise": 9}}).run(2, odometry=stated), Bench().run(2)
    )


def test_an_unmeasured_odometry_axis_grows_the_bound_unless_covariances_are_ignored():
    def no_sideways(message):
        return assign(message, "twist.covariance.7", 1e6)

    bench = Bench().run(2, odometry=no_sideways)
    assert bench.estimate.covariance[1, 1] > 9 > 1 > bench.estimate.covariance[0, 0]
    assert bench.causes("odom") == {"axis not measured"}
    ignoring = Bench(inputs={"odom": {"ignore_covariance": True}}).run(2, odometry=no_sideways)
    assert_same_estimate(ignoring, Bench().run(2))


def ranging_pair(reporters, delay=(0, 0)):
    """Robots 3 m apart range once a second, as a tick ends; a delay puts a copy in the next."""
    uwb = {"type": "range", "message": "sensor_msgs/Range"}
    team = [
        Bench(a, (0.0, y), inputs={"uwb": {**uwb, "target": b}}, is_ideal=True)
        for a, b, y in (("a", "b", 0.0), ("b", "a", 3.0))
    ]

    def sense(*benches):
        for bench, late in zip(benches, delay, strict=True):
            if bench.settings.robot_name in reporters and bench.now // STEP % 20 == 10 + late:
                bench.give(
                    "uwb", make(messages.RANGE, header=bench.header(), range=3.0, max_range=50.0)
                )

    run_together(team, 4.8, sense)
    return team[0]


@sampled("delay", [(0, 0), (0, 1), (1, 0), (0, 5), (0, 9)])
def test_one_range_from_both_ends_counts_once(delay):
    once = ranging_pair("b" if delay == (1, 0) else "a")
    assert once.estimate.covariance[1, 1] < 0.7 * ranging_pair("").estimate.covariance[1, 1]
    assert_same_estimate(ranging_pair("ab", delay), once)


@SPACES
def test_a_robot_without_a_pose_takes_its_first_fix(space):
    bench = Bench(pose_space=space, initial_pose=None)
    bench.truth[[0, -1]] = 7.0, 3.0
    assert bench.run(1).estimate is None and not bench.sent
    assert bench.run(2, with_fixes).nees < 1e-12 and bench.sent


@SPACES
def test_position_fixes_give_the_heading_once_the_robot_moves(space):
    bench = Bench(pose_space=space, initial_pose=None, inputs={"fix": {"type": "position"}})
    bench.truth[-1] = 2.5
    bench.velocity[0] = 0.0
    assert bench.run(2, with_fixes).nees < 3 and not bench.sent
    assert "heading" in bench.estimator.output.waiting_for
    bench.velocity[0] = 1.0
    for _ in range(80):
        assert bench.run(0.05, with_fixes).nees < 5
    assert bench.sent and bench.estimate.covariance[-1, -1] < 0.02


def watching(a, *others):
    with_fixes(a)
    for other in others:
        a.give(
            "seen",
            a.observation(
                other.settings.robot_name, [other.truth[1] - a.truth[1] + 0.05, np.pi / 2]
            ),
        )


def test_utm_coordinates_lose_no_accuracy():
    offset = np.array([500_000.0, 9_000_000.0, 0.0])
    near, far = (
        [
            Bench(n, tuple(np.add(origin[:2], (0, y)).tolist()), is_ideal=True)
            for n, y in zip("ab", (0, 3), strict=True)
        ]
        for origin in (0 * offset, offset)
    )
    run_together(near, 5, watching)
    run_together(far, 5, watching)
    assert_allclose(far[1].estimate.pose - offset, near[1].estimate.pose, atol=1e-6)
    assert_allclose(far[1].estimate.covariance, near[1].estimate.covariance, atol=1e-9)


def test_the_cap_prefers_observed_neighbours():
    team = [Bench(max_neighbors=2), *(Bench(name, (0.0, 3.0)) for name in "bcdef")]
    run_together(team, 3, lambda a, b, c, d, e, f: watching(a, d, f))
    assert [report.name.robot for report in team[0].fused[-1].heard] == ["d", "f"]
    turns = {tuple(team[1].estimator._life.neighbors.preferred("abcdefghijkl", k)) for k in (0, 20)}
    assert {robot for turn in turns for robot in turn} == set("abcdefghijkl")


@pytest.mark.parametrize("solver", ["osqp", "scs"])
def test_the_filter_runs_on_every_back_end(solver):
    usual, other = ([Bench(solver=name), Bench("b", (0.0, 3.0))] for name in ("newton", solver))
    run_together(usual, 2, watching)
    run_together(other, 2, watching)
    assert_same_estimate(usual[0], other[0], 1e-4)
    assert not other[0].causes("solver")


@pytest.mark.parametrize("trouble", ["solve failed", "fusion failed", "no time"])
def test_a_failed_or_overrunning_solve_still_gives_a_bound_on_time(trouble, monkeypatch):
    def fail(*arguments):
        raise SolverError("broken")

    usual, team = ([Bench(), Bench("b", (0.0, 3.0))] for _ in range(2))
    run_together(usual, 4, watching)
    if trouble == "no time":
        team[1].estimator = Estimator(team[1].settings, 0, lambda s, h: tick.OciTick(s, h, 0.0))
        team[1].frontend = Frontend(team[1].estimator)
    else:
        monkeypatch.setattr(
            *((weighting, "choose_weights") if trouble == "solve failed" else (tick, "linearise")),
            fail,
        )
    run_together(team, 4, watching)
    assert team[1].causes("solver") == {trouble} - {"no time"}
    assert [f.estimate.stamp for f in team[1].fused[:7]] == [
        f.estimate.stamp for f in usual[1].fused[:7]
    ]
    assert np.linalg.eigvalsh(team[1].estimate.covariance - usual[1].estimate.covariance)[0] > 0
