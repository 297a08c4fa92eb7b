"""Arbitrary field values: nothing crashes, and no NaN comes out."""

import array

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oci_fusion.models.kinds import KINDS
from support.bench import Bench, assign

NUMBERS = st.one_of(
    st.floats(), st.floats(-10, 10), st.sampled_from([0.0, -1.0, 1e-300, 1e11, 1e23])
)
WORDS = st.one_of(st.sampled_from(["", "a", "b", "l", *KINDS]), st.text(max_size=70))


def leaves(message, prefix=""):
    for name, kind in message.get_fields_and_field_types().items():
        value = getattr(message, name)
        if hasattr(value, "get_fields_and_field_types"):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, kind, value


def mutate(data, message):
    for _ in range(data.draw(st.integers(1, 3))):
        path, kind, value = data.draw(st.sampled_from(list(leaves(message))))
        element = (
            NUMBERS if "double" in kind else WORDS if "string" in kind else st.integers(0, 127)
        )
        if "64" in kind:
            element = st.integers(0, 2**63 - 1)
        if not isinstance(value, list | array.array | np.ndarray):
            assign(message, path, data.draw(element))
        elif len(value) and (isinstance(value, np.ndarray) or data.draw(st.integers(0, 3))):
            assign(
                message, f"{path}.{data.draw(st.integers(0, len(value) - 1))}", data.draw(element)
            )
        else:
            assign(message, path, data.draw(st.lists(element, max_size=10)))
    return message


def assert_sound(bench):
    assert len(bench.fused) >= 3
    for estimate in [fused.estimate for fused in bench.fused] + [bench.estimate]:
        assert np.isfinite(estimate.pose).all() and np.isfinite(estimate.covariance).all()
        assert (estimate.covariance.diagonal() > 0).all()


@pytest.mark.long
@pytest.mark.absurd_inputs
@settings(max_examples=150)
@given(st.data(), st.sampled_from(["seen", "fix", "odom", "initialpose"]), st.booleans())
def test_any_input(data, topic, gated):
    gate = {"gate": 0.999 if gated else 1.0}
    bench = Bench(landmarks={"l": [5.0, 0.0]}, inputs={"seen": gate, "fix": gate}).run(1)
    bench.step(odometry=False)
    reading = bench.observation("l", [4.0, 0.0], covariance=[0.01, 0.0, 0.0, 0.01])
    message = mutate(data, {"seen": reading, "odom": bench.odometry()}.get(topic) or bench.fix())
    receive = (
        bench.frontend.receive_initial_pose if topic == "initialpose" else bench.frontend.receive
    )
    receive(topic, message, bench.now)
    assert_sound(bench.run(2))
