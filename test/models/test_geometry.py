"""Both pose spaces through one interface, with every Jacobian checked numerically."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from scipy.special import chdtri

from oci_fusion.estimator.fusion.linearise import linearise
from oci_fusion.estimator.report import SLOTS, Belief, MeasurementBatch, Name, Report
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.motion import Motion
from oci_fusion.models.spaces import SPACES

STEP = 1e-6


@pytest.fixture(params=["planar", "spatial"])
def space(request):
    return SPACES[request.param]


def numerical_jacobian(function, size):
    return np.stack([(function(d) - function(-d)) / (2 * STEP) for d in STEP * np.eye(size)], -1)


@pytest.mark.parametrize("angle", [0.0, 1e-9, 1e-4, 1.0, -3.0, np.pi - 1e-7])
def test_exp_log_and_quaternions(space, angle):
    twist = np.random.default_rng(0).normal(size=space.dof)
    d = space.dimensions
    twist[d:] *= angle / np.linalg.norm(twist[d:])
    generator = np.zeros((d + 1, d + 1))
    generator[:d, :d] = (space.lever(np.eye(d)) @ twist[d:]).T
    generator[:d, d] = twist[:d]
    matrix = space.exp(twist)
    assert_allclose(matrix, expm(generator), atol=1e-9)
    assert_allclose(space.log(matrix), twist, atol=1e-8)
    quaternion = space.quaternion(space.vector(matrix))
    assert_allclose(Rotation.from_quat(quaternion).as_matrix()[:d, :d], matrix[:d, :d], atol=1e-12)
    assert_allclose(space.from_quaternion(*-np.array(quaternion)), twist[d:], atol=1e-8)


def test_angles_wrap(space):
    left, right = np.zeros((2, space.dof))
    left[-1] = 3.1
    right[-1] = -3.1
    assert space.error(space.matrix(left), space.matrix(right))[-1] == pytest.approx(
        2 * np.pi - 6.2
    )
    behind = np.zeros((1, space.dof))
    behind[0, :2] = -1, 1e-3
    measured = np.array([[-np.pi + 1e-3, 0]])[:, : space.dimensions - 1]
    assert KINDS["bearing"].residual(space, measured, space.matrix(behind))[0, 0] == pytest.approx(
        2e-3, 1e-3
    )


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_kind_jacobian(space, kind):
    relative = space.matrix(np.random.default_rng(1).normal(size=(5, space.dof)))
    measured = kind.predict(space, relative)
    expected = -numerical_jacobian(
        lambda error: kind.residual(space, measured, space.corrected(relative, error)), space.dof
    )
    assert_allclose(
        np.broadcast_to(kind.jacobian(space, relative), expected.shape), expected, atol=1e-7
    )


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_linearisation_along_both_robots_motion(space, kind):
    """The rows of a whole tick, with mountings, against finite differences of a plain model."""
    rng = np.random.default_rng(2)
    dof = space.dof
    size = len(kind.angular(space))
    time = 0.75
    starts = 2 * rng.normal(size=(2, dof))
    twists = 0.2 * rng.normal(size=(2, SLOTS, dof))
    noise, drift = rng.normal(size=(2, 2, SLOTS, dof, dof))
    mounting, tag = rng.normal(size=(2, dof)) * [[1], [not kind.absolute]]

    def true_pose(robot, errors, slots):
        errors = errors.reshape(2, -1, dof)[robot]
        pose = space.corrected(space.matrix(starts[robot]), errors[0])
        for slot in range(slots):
            half = space.exp(twists[robot, slot] / 2)
            slip = noise[robot, slot] @ errors[1 + slot] + drift[robot, slot] @ errors[-1]
            pose = pose @ half @ space.exp(slip) @ half
        return pose

    def relative(errors):
        sensor = true_pose(0, errors, 3) @ space.matrix(mounting)
        target = true_pose(1, errors, 3) @ space.matrix(tag)
        return (sensor if kind.absolute else np.linalg.inv(sensor) @ target)[None]

    columns = 2 * (2 * SLOTS + 2) * dof
    zero = np.zeros(columns)
    one = np.ones(1)
    values = kind.predict(space, relative(zero))
    seen = MeasurementBatch(
        kind.name, ("" if kind.absolute else "1",), time * one, mounting[None], tag[None],
        values, np.eye(size)[None], one, one, one,
    )  # fmt: skip
    reports = [
        Report(
            name,
            1,
            0,
            Belief.starting(name, starts[i], np.eye(dof), True),
            Motion(twists[i], noise[i], drift[i]),
            (),
        )
        for i, name in enumerate((Name("0", 0), Name("1", 0)))
    ]
    model = linearise(space, [replace(reports[0], observations=(seen,)), reports[1]])
    expected = -numerical_jacobian(lambda e: kind.residual(space, values, relative(e))[0], columns)
    assert_allclose(model.measurements[0].innovation, 0, atol=1e-10)
    assert_allclose(model.measurements[0].rows.reshape(size, -1), expected, atol=1e-6)
    end = true_pose(1, zero, SLOTS)
    expected = numerical_jacobian(lambda e: space.error(end, true_pose(1, e, SLOTS)), columns)
    assert_allclose(model.predicted[1], end, atol=1e-12)
    assert_allclose(model.predictions[1], expected[:, columns // 2 :], atol=1e-6)


@pytest.mark.parametrize("chance", [0.5, 0.05, 1e-3, 1e-12, 0.0])
def test_chi_square_limits_are_scipys(chance):
    ours = [chi_square_limit(values, chance) for values in range(1, 7)]
    assert ours == pytest.approx(chdtri(range(1, 7), chance), rel=1e-10)


@pytest.mark.parametrize("short", [0.0, 1e-9, 1e-3, 0.04, 0.05, np.pi])
def test_rotation_vectors_survive_a_half_turn(short):
    space = SPACES["spatial"]
    axes = np.random.default_rng(0).normal(size=(20, 3))
    turns = space.rotation((np.pi - short) * axes / np.linalg.norm(axes, axis=1, keepdims=True))
    for stack in (turns, turns[0], np.array([turns[0], np.eye(3)])):
        np.testing.assert_allclose(space.rotation(space.angles(stack)), stack, atol=1e-12)


def test_no_tiny_turn_divides_by_zero():
    planar = SPACES["planar"]
    for turn in 0.0, 2e-100, -2e-100, -1e-300:
        assert planar.exp(np.array([1.0, 0.0, turn]))[0, 2] == 1.0
