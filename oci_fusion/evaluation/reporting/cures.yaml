# What a warning says, with its cause and its cure. An entry of `says` that ends in … stands for all
# that begin so. `harms: false` marks what is only worth knowing.
# `make docs` writes this as the table of docs/warnings.md.

- says: [waiting for …, out of the team]
  cause: The robot sends no reports, and says why.
  cure: Check the topics; give `initial_pose`, or measurements that determine a pose.

- says: [position uncertain]
  cause: Its ranges or bearings fit several places within its bound.
  cure: Give it measurements of more targets, or a better `initial_pose`.

- says: [not merged]
  cause: It hears of a better frame, but cannot yet tell where it is in it.
  cure: Let the robots read each other while both drive bends.
  harms: false

- says: [same initial pose]
  cause: Robots were all given one pose, and are not there.
  cure: 'Give each its own `initial_pose`, or none and `own_origin: true`.'

- says: [heading unknown]
  cause: Nothing has measured the heading.
  cure: Drive some metres. A robot without odometry can do without.
  harms: false

- says: [zero covariance]
  cause: The driver states no noise.
  cure: Set the input's `noise`.
  harms: false

- says: [unused …]
  cause: That key belongs to another type of input.
  cure: Remove it.
  harms: false

- says: [outside the gate]
  cause: A measurement was implausible. One in a thousand is normal.
  cure: If there are many, raise `noise`, and let the input `calibrate`.
  harms: false

- says: [steadily gated, leans to one side]
  cause: The sensor has a large bias, or is too noisy.
  cure: Use the setting that the message gives, or raise `noise`.

- says: [too many errors]
  cause: The inputs have more errors than a robot can learn, so the bound leaves some out.
  cure: "Set `calibrate: false` on inputs that are ideal, or join ranges into one input."

- says: [noisier than stated, wanders]
  cause: An input is noisier than it says, and is believed less.
  cure: Use the setting that the message gives.

- says: [implausibly good]
  cause: The odometry's covariance claims too much.
  cure: Set `noise_floor`, or `ignore_covariance`.

- says: [leans, leans on …]
  cause: One target's measurements disagree with the rest, and are hardly used.
  cure: Check its place and the line of sight. See `landmark_noise` and `oci-fusion map`.

- says: [slip]
  cause: The wheels slip, or the robot is pushed. It follows its measurements.
  cure: If it recurs, raise the odometry's `noise`.

- says: [outvoted, odometry in dispute]
  cause: A gyro disagrees with the wheels or the measurements.
  cure: Check its sign and units, or use the setting that the message gives.

- says: [faster than …]
  cause: A robot without odometry outruns its settings. Its bound has adapted.
  cure: Use the setting that the message gives.

- says: [stale, repeated, repeated or out of order]
  cause: A driver repeats its values. They are not used.
  cure: Check the driver, and that only one publishes there.

- says: [delay, out of step, clock skew]
  cause: An input's stamps are off, or a neighbour's time is.
  cure: Stamp measurements when they are made. Check that the link works both ways, and `use_sim_time`.

- says: [team time, other clock]
  cause: The robot's clock is not the team's, or an input's is not the robot's. The stamps are converted.
  cure: None is needed. In a simulation, check `use_sim_time`.

- says: [stamp 0, stamp in the future]
  cause: The driver gives no stamps, or wrong ones.
  cure: Check `use_sim_time`, or set `use_receive_time`.

- says: [late]
  cause: A measurement or a report missed its tick.
  cure: The ticks learn to wait up to 2 s. Beyond that raise `sensor_lag`; for a report, `period`.

- says: [no odometry, jump, axis not measured]
  cause: That motion is unknown, so the bound grows at the top speed. The live pose may pause.
  cure: Check the driver and `max_turn_rate`.

- says: [unknown frame, optical frame, wrong frame, no transform]
  cause: tf does not say where the sensor is.
  cure: Publish its transform, or set `mounting`.

- says: [not upright, target is tilted]
  cause: A sensor or a target is not level as its settings say.
  cure: Give its `mounting` or its landmark six values.

- says: [frozen pose]
  cause: The twist moves, but the position or the orientation never has. The bound covers both.
  cure: Set `use_twist`.

- says: [twist disagrees]
  cause: The twist and the pose give different motions, as when wheels stall under a commanded twist. The bound covers both.
  cure: Let the driver publish the twist that it measures.

- says: [blank twist, twist frame]
  cause: With `use_twist`, the twist stays zero, or is along the odometry frame's axes. The pose fills it in, or turns it.
  cure: Leave `use_twist` out.
  harms: false

- says: [no heading]
  cause: The IMU says that it does not measure its yaw.
  cure: Leave `use_heading` out, or turn its compass on.

- says: [mirrored]
  cause: The odometry and the map turn opposite ways. The odometry is mirrored to fit.
  cure: Give a z-down sensor its `mounting`, or negate every y of a left-handed survey.

- says: [heading offset]
  cause: The robot does not travel the way that its compass says it faces.
  cure: Set `heading_offset` as the message says.

- says: [wrong scale]
  cause: An input has the wrong unit, or its detector has the wrong tag size.
  cure: Set `unit` or `surface_pressure`, or correct the driver.

- says: [landmark heights, unused yaw]
  cause: In a planar team, the third value of a landmark is a yaw.
  cure: For a height, give six values.

- says: [mirror image]
  cause: All anchors, or the neighbours that serve as those, lie in one plane, so ranges fit both sides of it.
  cure: Move an anchor out of that plane, or add a height.

- says: [duplicate id]
  cause: Two tags or anchors have one id. Only the one that fits is used.
  cure: Give each its own id.

- says: [incompatible QoS, wrong type]
  cause: A publisher exists, but DDS cannot deliver its messages to the node.
  cure: Change the publisher, the input's `message`, or `qos_overrides`.

- says: [assumed level]
  cause: Nothing gives a spatial robot's tilt.
  cure: Add an IMU.

- says: [seen from behind]
  cause: The detector's tag axes, or a landmark's, have z into the tag.
  cure: Set `tag_axes`.

- says: [unknown target, unknown id, no target, observes itself, unknown kind, no such field]
  cause: A name, an id or a path matches nothing.
  cure: Correct `ids`, `target`, `landmarks` or the field paths.

- says: [no fix, out of range, overhead, nothing measured]
  cause: The message holds no measurement that can be used.
  cure: Nothing, unless it lasts.
  harms: false

- says: [far from the datum]
  cause: The fix is too far from the map's origin.
  cure: Correct `datum`.

- says: [not finite, not a unit quaternion, covariance not symmetric, indefinite covariance, wrong
      length]
  cause: The message is malformed.
  cure: Fix its publisher; for a covariance, set `ignore_covariance`.

- says: [in doubt]
  cause: A sensor has jumped, the robot has restarted elsewhere, a neighbour is in doubt, or ranges
    leave a ring of places. The bound covers every such pose.
  cure: After a restart, set the right pose on `initialpose`. If it recurs, check the sensor that is named.

- says: [recovered]
  cause: The robot has moved to where its measurements put it.
  cure: If nobody carried it, check the sensor that is named.

- says: [disagreement, implausible]
  cause: Sources disagree about where the robot is, and too little tells which is right.
  cure: Check the sources that are named, or set the right pose on `initialpose`.

- says: [other …, name in use]
  cause: A neighbour with other settings is refused.
  cure: Give the team one value, and each robot its own name.

- says: [damaged piece, truncated piece, mismatched piece, incomplete, unreadable, bad name, bad target,
    bad time, bad report]
  cause: A neighbour's report was broken, and is left out.
  cure: If it lasts, check that neighbour and the network.

- says: [too many, too much work, report too large]
  cause: A limit was reached.
  cure: Lower `max_neighbors` or `max_per_tick`, or calibrate less.

- says: [silent]
  cause: An input has sent nothing for far longer than usual, or never has.
  cure: Check its driver and its `topic`, or switch it off with `enabled`.

- says: [silent neighbor]
  cause: No report comes from a robot that is listed, or that publishes.
  cure: Check its radio link, and that it has a pose.

- says: [several publishers]
  cause: Two drivers publish on one input's topic. Their messages are mixed, but odometry keeps to one path.
  cure: Give each its own topic, and its own input.

- says: [fewer neighbors]
  cause: The ticks took too long, so the node leaves some neighbours out until there is room.
  cure: Free some CPU, or raise `period`.

- says: [ticks skipped]
  cause: The node stalled. It keeps its pose.
  cure: Free some CPU, or raise `period`.

- says: [jumped back, jumped ahead]
  cause: The clock stepped. The pose is kept, unless `/clock` went back by over 2 s.
  cure: None is needed.

- says: [solve failed, fusion failed, review failed]
  cause: A looser bound was published on time.
  cure: Please report it.
- says: [tick failed]
  cause: >-
    The arithmetic of a tick failed, and its measurements were dropped. If the next one fails too, the
    robot gives up its pose and searches for a new one.
  cure: Look for an input with absurd values or variances, and please report it.
