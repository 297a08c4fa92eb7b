"""The test that matters: on linear teams, every bound against the exact covariance."""

import numpy as np
import pytest

from oci_fusion.conversion.codecs import sections
from oci_fusion.estimator.fusion.tick import OciTick
from oci_fusion.estimator.measurements.delays import Delays
from oci_fusion.estimator.motion.speeds import Speeds
from oci_fusion.evaluation.methods.baselines import Naive, OwnSplitCi, SplitCi
from oci_fusion.evaluation.methods.central import CentralFilter
from oci_fusion.models.spaces import SPACES
from oci_fusion.solver.tracking import Tracker
from support.linear import GRAPHS, LINK_OFFSETS, SENSOR_STATES, USUAL_STATES, LinearTeam
from support.marks import sampled
from support.problems import excess

TOLERANCE = 1 + 1e-8
# For runs whose draws raise a false alarm: only a faulty team follows what the self-check changes.
UNCHECKED = {"self_check": False}


def eventful_run(graph, **options):
    """One robot joins late, one leaves and returns, one stalls, and two restart with errors
    that the team already shares."""
    team = LinearTeam(graph, 24, **options)
    for i in range(team.count - 1):
        team.start(i)
    for tick in range(24):
        if tick == 4:
            team.start(team.count - 1)
        if tick == 7:
            del team.robots[1]
        if tick == 10:
            team.start(1, error=team.robots[0].error)
        if tick == 13:
            team.start(2, error=team.robots[2].error)
        team.robots[3 % len(team.robots)].stalled = 16 <= tick < 19
        team.step()
    assert team.widest <= TOLERANCE
    return team


@sampled("loss", [0.2, 0.0, 0.9])
@sampled("graph", GRAPHS)
def test_every_bound_dominates_the_exact_covariance(graph, loss):
    team = eventful_run(graph, loss=loss)
    assert 0.999 < team.worst <= TOLERANCE
    assert team.joint_checks > 5
    assert team.robots[3].estimator.health.faults["clock", "ticks skipped"] == 1


@sampled(("graph", "loss"), [("complete", 0.0), ("chain", 0.2), ("ring", 0.6)])
def test_robots_may_have_states_that_their_neighbours_lack(graph, loss):
    team = eventful_run(graph, loss=loss, augmented_states=SENSOR_STATES, options=UNCHECKED)
    assert 0.999 < team.worst <= TOLERANCE
    assert [len(team.bounds[i]) for i in range(4)] == [6, 2, 4, 2]
    assert team.bounds[0][4, 4] < 0.5 * 0.2**2  # the slide was learned


@sampled("one_bias", [False, True])
@sampled(("graph", "loss", "fraction"), [("complete", 0, 0.1), ("ring", 0.2, 0.6)])
def test_bounds_hold_under_constant_biases(graph, loss, fraction, one_bias):
    assert eventful_run(graph, loss=loss, fraction=fraction, one_bias=one_bias).worst <= TOLERANCE


@sampled("ahead", [3, -3, 1000])
def test_a_step_of_team_time_gives_no_two_errors_one_name(ahead):
    """A younger pair meets an older one. If its time steps back, its ticks come a second time."""

    def linked(sender, receiver, tick):
        return tick >= 16 or (sender < 2) == (receiver < 2)

    clocks = {2: ahead, 3: ahead}
    team = LinearTeam("complete", 28, linked=linked, ticks_ahead=clocks, options=UNCHECKED)
    for tick in range(28):
        for i in {0: (0, 1), 9: (2, 3)}.get(tick, ()):
            team.start(i)
        team.step()
    assert 0.999 < team.worst <= TOLERANCE and team.widest <= TOLERANCE
    for i, robot in team.robots.items():
        assert robot.estimator.health.faults["clock", "team time"] == (i in clocks)
        assert len(robot.estimator.output.outcome.reports) == 4


@pytest.mark.long
@pytest.mark.parametrize("baseline", [SplitCi, OwnSplitCi])
def test_split_ci_is_valid_but_looser(baseline):
    theirs, ours = (eventful_run("chain", make_tick=tick) for tick in (baseline, OciTick))
    assert theirs.worst <= TOLERANCE
    assert all(ours.bounds[i].trace() < theirs.bounds[i].trace() for i in range(1, 5))


def test_the_same_test_catches_naive():
    assert eventful_run("complete", make_tick=Naive).worst > 1.5


@pytest.mark.parametrize("method", ["oci", "central"])
def test_complete_graph_gives_the_best_possible_estimate(method):
    central = CentralFilter(SPACES["translation"])
    team = LinearTeam("complete", 15, make_tick=OciTick if method == "oci" else lambda *_: central)
    for i in range(team.count):
        team.start(i)
    for _ in range(15):
        team.step(central.collect if method == "central" else None)
        for i in range(team.count):
            best = team.best_possible(i)
            assert excess(team.bounds[i], best) < 1.001
            assert excess(best, team.bounds[i]) <= TOLERANCE


RADIOS = {
    "outages": lambda a, b, tick: tick % 7 < 3,
    "partition": lambda a, b, tick: tick % 9 < 3 or (a < 2) == (b < 2),
    "one drops out": lambda a, b, tick: tick % 8 < 3 or 0 not in (a, b),
    "one is deaf": lambda a, b, tick: tick % 8 < 3 or b != 0,
    "heard in secret": lambda a, b, tick: (
        tick % 8 < 2 or 0 not in (a, b) or (b, tick % 8) == (1, 4)
    ),
}


@sampled("options", [{}, {"loss": 0.3, "augmented_states": SENSOR_STATES}, {"fraction": 0.2}])
@sampled("radio", RADIOS)
def test_every_remembered_error_is_bounded(radio, options):
    team = eventful_run("complete", linked=RADIOS[radio], **options)
    assert team.worst <= TOLERANCE
    assert len(team.remembered) > 10


def after_an_outage(**options):
    team = LinearTeam("complete", 14, linked=lambda a, b, tick: not 6 <= tick < 12)
    team.options = options
    for i in range(team.count):
        team.start(i)
    for _ in range(14):
        team.step()
    return team


def test_memory_tightens_the_bound_and_stays_within_its_cap():
    none, few, full = (after_an_outage(max_remembered=count) for count in (0, 3, 16))
    assert max(none.worst, few.worst, full.worst) <= TOLERANCE
    assert full.bounds[3].trace() < 0.95 * none.bounds[3].trace()
    assert not none.remembered
    assert max(len(r.estimator._life.belief.remembered) for r in few.robots.values()) == 3


def test_what_an_absent_robot_had_learned_is_remembered_too():
    team = LinearTeam("complete", 8, linked=RADIOS["one drops out"], augmented_states=SENSOR_STATES)
    for i in range(team.count):
        team.start(i)
    while not team.remembered or "0" not in team.robots[3].estimator.output.remembered:
        team.step()
    recalled = team.robots[3].estimator._life.belief.recalled
    assert {augmented for tag, augmented in recalled.items() if tag.name.robot == "0"} == {4}


SENSOR_ERRORS = {
    "white": {},
    "biased": {"fraction": 0.5},
    "one bias": {"fraction": 0.5, "one_bias": True},
    "learned": {"augmented_states": SENSOR_STATES},
    "both": {"fraction": 0.3, "one_bias": True, "augmented_states": SENSOR_STATES},
}


@sampled("radio", [None, "one drops out", "heard in secret"])
@sampled("errors", reversed(SENSOR_ERRORS))
def test_late_readings_keep_every_bound(errors, radio):
    links = {"linked": RADIOS[radio]} if radio else {}
    team = eventful_run("complete", late=4, **SENSOR_ERRORS[errors], **links)
    assert team.worst <= TOLERANCE and team.late_fused > 8


def scripted(links, ticks, **options):
    """All hear each other for three ticks. After that, `links[tick]` lists who hears whom."""
    team = LinearTeam(
        "complete", ticks, linked=lambda a, b, t: t < 3 or f"{a}>{b}" in links.get(t, ""), **options
    )
    for i in range(team.count):
        team.start(i)
    for _ in range(ticks):
        team.step()
    return team


RELAYS = {
    "through one": {9: "3>1", 10: "3>1", 11: "1>2", 12: "1>2", 14: "3>2 2>3"},
    "through two": {9: "3>1", 10: "3>1", 11: "1>0", 12: "0>2", 13: "0>2", 14: "3>2 2>3"},
    "to a bystander": {9: "3>1", 10: "3>1", 11: "1>2", 12: "1>2", 14: "3>0 2>0"},
    "heard once": {10: "3>1", 14: "3>1 1>3"},
    "heard at its first": {4: "3>1", 6: "3>1 1>3"},
}


@sampled("options", [{}, {"augmented_states": SENSOR_STATES}])
@sampled("relay", RELAYS)
def test_noise_that_was_passed_on_over_one_way_links_is_not_private(relay, options):
    assert scripted(RELAYS[relay], 17, **options).worst <= TOLERANCE


@sampled("options", [{}, {"loss": 0.2, "augmented_states": SENSOR_STATES}])
def test_bounds_hold_for_the_noise_that_the_self_check_reports(options):
    team = LinearTeam("complete", 30, faulty=True, **options)
    for i in range(team.count):
        team.start(i)
    for _ in range(30):
        team.step()
    assert 0.999 < team.worst <= TOLERANCE
    said = {i: {*robot.estimator.health.faults} for i, robot in team.robots.items()}
    assert "odom" in dict(said[1]) and ("camera", "noisier than stated") in said[3]


def meeting_late(observer, target, tick):
    """Robot 3 never sees robot 0. After its restart, robot 2 sees its links anew one by one."""
    if target is None or (observer, target) == (3, 0):
        return target is None
    return tick >= 2 * target + 1 and not (observer == 2 and 13 <= tick < 16 + target)


@sampled(
    "options",
    [
        {},
        {"linked": RADIOS["outages"]},
        {"linked": RADIOS["heard in secret"], "fraction": 0.3, "late": 2},
        {"loss": 0.2},
    ],
)
def test_the_offset_of_a_link_joins_the_state_when_it_is_first_needed(options):
    team = eventful_run("complete", augmented_states=LINK_OFFSETS, in_sight=meeting_late, **options)
    assert team.worst <= TOLERANCE and team.grown >= 6
    assert [len(team.bounds[i]) for i in (0, 3)] == [12, 6]


@sampled("radio", ["outages", "partition"])
@sampled("cap", [100_000, 3000])
def test_coarse_blocks_and_tracked_weights_keep_every_bound(radio, cap, monkeypatch):
    tracked = []
    follow = Tracker.follow
    monkeypatch.setattr(Tracker, "follow", lambda *given: tracked.append(1) or follow(*given))
    options = {"options": {"max_report_bytes": cap} | UNCHECKED, "linked": RADIOS[radio]}
    team = eventful_run("complete", augmented_states=LINK_OFFSETS, **options)
    assert team.worst <= TOLERANCE and len(tracked) > 10
    assert team.coarsest > 1e-3 and (team.forgotten > 0) == (cap == 3000)


@sampled(
    "options",
    [
        {},
        {"loss": 0.3, "augmented_states": {2: SENSOR_STATES[2], 4: SENSOR_STATES[2]}},
        {"linked": RADIOS["outages"], "fraction": 0.2},
    ],
)
def test_robots_without_odometry_keep_every_bound(options):
    team = eventful_run("ring", without_odometry=(0, 4), options=UNCHECKED, **options)
    assert 0.999 < team.worst <= TOLERANCE
    assert team.bounds[0][2, 2] < 0.7  # its velocity was learned


@sampled(
    ("graph", "options"),
    [
        ("ring", {"loss": 0.3, "without_odometry": (4,), "options": UNCHECKED}),
        ("complete", {"linked": RADIOS["partition"], "augmented_states": SENSOR_STATES}),
        (
            "complete",
            {"linked": RADIOS["one is deaf"], "fraction": 0.4, "one_bias": True, "late": 2},
        ),
    ],
)
def test_every_relative_pose_is_bounded(graph, options):
    team = eventful_run(graph, relative=True, **options)
    assert team.worst <= TOLERANCE and team.pair_checks > 80


@sampled(
    ("graph", "options"),
    [
        ("complete", {"relative": True}),
        ("chain", {"loss": 0.3, "one_bias": True, "fraction": 0.2}),
        ("complete", {"linked": RADIOS["partition"], "augmented_states": SENSOR_STATES, "late": 2}),
        ("ring", {"without_odometry": (4,)}),
    ],
)
def test_bounds_hold_however_many_robots_read_a_rough_landmark(graph, options, monkeypatch):
    monkeypatch.setattr(sections, "MAP_BITS", 52)  # or the two parts of an error could not be told
    team = eventful_run(graph, rough=True, options=UNCHECKED, **options)
    assert max(team.worst, team.worst_whole, team.widest) <= TOLERANCE
    assert max(bound[:2, :2].trace() for bound in team.bounds.values()) < 1.0  # they are of use


@sampled("make_tick", [OciTick, SplitCi])
@sampled("shifted", [True, False])
def test_the_published_bound_holds_with_the_map_errors_rounded_as_they_are_sent(shifted, make_tick):
    options = {"loss": 0.2, "make_tick": make_tick, "shifted": shifted}
    team = eventful_run("ring", rough=True, options=UNCHECKED, **options)
    assert 0.5 < team.worst_whole <= TOLERANCE


def test_relative_bounds_hold_with_rough_landmarks(monkeypatch):
    monkeypatch.setattr(sections, "MAP_BITS", 52)
    team = LinearTeam("chain", 6, rough=True, relative=True, options=UNCHECKED)
    for i in range(team.count):
        team.start(i)
    for _ in range(6):
        team.step()
    assert team.pair_checks > 20 and team.worst <= TOLERANCE


@sampled("make_tick", [OciTick, SplitCi])
@sampled("graph", ["complete", "chain"])
def test_bounds_hold_with_delays_and_a_bias_that_is_drawn_anew(graph, make_tick, monkeypatch):
    """The model is linear if the speeds are the true ones, so the test supplies those."""

    def true_speeds(_, movers):
        twists = np.array([team.velocities[robot] for robot in movers])
        return Speeds(twists, 0.0 * twists, 0.0 * twists, twists != 0)

    monkeypatch.setattr(Delays, "_follow", true_speeds)
    monkeypatch.setattr(
        Delays, "_mean_twists", lambda self, *_: team.velocities[self._settings.robot_name]
    )
    team = LinearTeam(
        graph,
        20,
        make_tick=make_tick,
        augmented_states=USUAL_STATES,
        options=UNCHECKED,
        in_sight=lambda observer, target, tick: tick > 1,
        modes={7: 10.0, 13: 1.0},
    )
    for i in range(team.count):
        team.start(i)
    for _ in range(20):
        team.step()
    assert 0.999 < team.worst <= TOLERANCE and team.widest <= TOLERANCE
    assert team.bounds[0][4, 4] < 0.7 * 0.1**2  # the delay was learned


@sampled("one_bias", [False, True])
def test_bounds_hold_while_states_that_nothing_shows_go_back_to_their_priors(one_bias):
    options = {"fraction": 0.6, "one_bias": one_bias, "options": UNCHECKED}
    team = eventful_run("complete", augmented_states=SENSOR_STATES, **options)
    assert team.outworn > 2 and team.worst <= TOLERANCE


def test_landmarks_that_are_rough_but_listed_as_exact_break_the_bound():
    team = LinearTeam("complete", 8, rough=True, stated=False, options=UNCHECKED, fraction=1e-6)
    for i in range(team.count):
        team.start(i)
    for _ in range(8):
        team.step()
    assert team.worst > 3
