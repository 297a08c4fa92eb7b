"""From what the estimator can say to its cause and its cure. docs/warnings.md has this table."""

from typing import NamedTuple


class Cure(NamedTuple):
    symptoms: str  # apart by commas. One that ends in … stands for all that begin so.
    cause: str
    cure: str
    harms: bool = True  # otherwise it is only worth knowing


# fmt: off
CURES = (
    Cure("waiting for …, out of the team", "The robot sends no reports, and says why.",
         "Check the topics; give `initial_pose`, or readings that determine a pose."),
    Cure("position uncertain", "Its ranges or bearings fit several places within its bound.",
         "Give it readings of more targets, or a better `initial_pose`."),
    Cure("not merged", "It hears of a better frame, but cannot yet tell where it is in it.",
         "Let the robots read each other while both drive bends.", False),
    Cure("same initial pose", "Robots were all given one pose, and are not there.",
         "Give each its own `initial_pose`, or none and `own_origin: true`."),
    Cure("heading unknown", "Nothing has measured the heading.",
         "Drive some metres. A robot without odometry can do without.", False),
    Cure("zero covariance", "The driver states no noise.", "Set the input's `noise`.", False),
    Cure("unused …", "That key belongs to another type of input.", "Remove it.", False),
    Cure("outside the gate", "A reading was implausible. One in a thousand is normal.",
         "If there are many, raise `noise` or set `calibrate`.", False),
    Cure("steadily gated, leans to one side", "The sensor has a bias, or is too noisy.",
         "Set `calibrate`, or raise `noise`."),
    Cure("noisier than stated, wanders", "An input is noisier than it says, and is believed less.",
         "Use the setting that the message gives."),
    Cure("implausibly good", "The odometry's covariance claims too much.",
         "Set `noise_floor`, or `ignore_covariance`."),
    Cure("leans, leans on …", "One target's readings disagree with the rest, and are hardly used.",
         "Check its place and the line of sight. See `landmark_noise` and `oci-fusion map`."),
    Cure("slip", "The wheels slip, or the robot is pushed. It follows its readings.",
         "If it recurs, raise the odometry's `noise`."),
    Cure("outvoted, odometry in dispute", "A gyro disagrees with the wheels or the readings.",
         "Check its sign and units; or `calibrate` skid steering."),
    Cure("faster than …", "A robot without odometry outruns its settings. Its bound has adapted.",
         "Use the setting that the message gives."),
    Cure("stale, repeated, repeated or out of order",
         "A driver repeats its values. They are not used.",
         "Check the driver, and that only one publishes there."),
    Cure("delay, out of step, clock skew", "An input's stamps or a robot's clock are off.",
         "Stamp readings when they are made, and synchronise the clocks."),
    Cure("stamp 0, stamp in the future", "The driver gives no stamps, or uses another clock.",
         "Check `use_sim_time`, or set `use_receive_time`."),
    Cure("late", "A reading or a report missed its tick.",
         "Raise `sensor_lag` as the message says; for a report, `period`."),
    Cure("no odometry, jump, axis not measured, frozen pose",
         "That motion is unknown, so the bound grows at `max_speed`. The live pose may pause.",
         "Check the driver, `max_speed` and `use_twist`."),
    Cure("unknown frame, optical frame, wrong frame, no transform",
         "tf does not say where the sensor is.", "Publish its transform, or set `mounting`."),
    Cure("not upright, target is tilted", "A sensor or a target is not level as its settings say.",
         "Give its `mounting` or its landmark six values."),
    Cure("blank twist",
         "With `use_twist`, the twist stays zero while the pose moves. The pose is followed.",
         "Leave `use_twist` out.", False),
    Cure("no heading",
         "The IMU says that it does not measure its yaw.",
         "Leave `use_heading` out, or turn its compass on."),
    Cure("mirrored",
         "The odometry and the map turn opposite ways. The odometry is mirrored to fit.",
         "Give a z-down sensor its `mounting`, or negate every y of a left-handed survey."),
    Cure("heading offset",
         "The robot does not travel the way that its compass says it faces.",
         "Set `heading_offset` as the message says."),
    Cure("wrong scale",
         "An input has the wrong unit, or its detector has the wrong tag size.",
         "Set `unit`, or correct the driver."),
    Cure("landmark heights, unused yaw",
         "In a planar team, the third value of a landmark is a yaw.",
         "For a height, give six values."),
    Cure("mirror image",
         "All anchors lie in one plane, so ranges fit both sides of it.",
         "Move an anchor out of that plane, or add a height."),
    Cure("duplicate id",
         "Two tags or anchors have one id. Only the one that fits is used.",
         "Give each its own id."),
    Cure("incompatible QoS, wrong type",
         "A publisher exists, but DDS cannot deliver its messages to the node.",
         "Change the publisher, the input's `message`, or `qos_overrides`."),
    Cure("assumed level", "Nothing gives a spatial robot's tilt.", "Add an IMU."),
    Cure("seen from behind", "The detector's tag axes, or a landmark's, have z into the tag.",
         "Set `tag_axes`."),
    Cure("unknown target, unknown id, no target, observes itself, unknown kind, no such field",
         "A name, an id or a path matches nothing.",
         "Correct `ids`, `target`, `landmarks` or the field paths."),
    Cure("no fix, out of range, overhead, nothing measured",
         "The message holds no reading that can be used.", "Nothing, unless it lasts.", False),
    Cure("far from the datum", "The fix is too far from the map's origin.", "Correct `datum`."),
    Cure("not finite, not a unit quaternion, covariance not symmetric, indefinite covariance, "
         "wrong length", "The message is malformed.",
         "Fix its publisher; for a covariance, set `ignore_covariance`."),
    Cure("in doubt", "A sensor has jumped. The bound covers both poses, and no reports are sent.",
         "Nothing, unless it recurs: then check that sensor."),
    Cure("recovered", "The robot has moved to where its readings put it.",
         "If nobody carried it, check the sensor that is named."),
    Cure("disagreement, implausible", "Readings put the robot elsewhere, but not convincingly.",
         "Set the right pose on `initialpose`."),
    Cure("other …, name in use", "A neighbour with other settings is refused.",
         "Give the team one value, and each robot its own name."),
    Cure("damaged piece, truncated piece, mismatched piece, incomplete, unreadable, bad name, "
         "bad target, bad time, bad report", "A neighbour's report was broken, and is left out.",
         "If it lasts, check that neighbour and the network."),
    Cure("too many, too much work, report too large", "A limit was reached.",
         "Lower `max_neighbors` or `max_per_tick`, or calibrate less."),
    Cure("ticks skipped", "The node stalled. It keeps its pose.",
         "Free some CPU, or raise `period`."),
    Cure("jumped back, jumped ahead",
         "The clock stepped. The pose is kept, unless `/clock` went back by over 2 s.",
         "Let the clock be set before the node starts."),
    Cure("solve failed, fusion failed, review failed", "A looser bound was published on time.",
         "Please report it."),
)
# fmt: on


def cure_for(symptom: str) -> Cure | None:
    for each in CURES:
        for listed in each.symptoms.split(", "):
            if symptom == listed or (listed[-1] == "…" and symptom.startswith(listed[:-1])):
                return each
    return None
