"""Every constant of the self-check, beside its reason. The faults themselves are in table.py."""

# The evidence
TEMPER = 0.7  # on every log likelihood, since real errors are never quite white or normal
OUTLIER = 0.01  # the chance that a measurement says nothing of the pose
OUTLIER_SPREAD = (3.0, 0.5)  # metres and radians over which such measurements lie
OUTLIER_DEVIATIONS = 10.0  # and at least this many stated deviations, for a coarse sensor
OUTLIER_PASSES = 2  # of the search for measurements that only the other measurements contradict
LASTING = 32.0  # ticks for which a correlated share lasts
LATE = 4.0  # likewise for that of a late measurement

# The size of the bank, which sets its cost
MOST_NEIGHBOURS = 3  # those with the most measurements to this robot, or with refused ones
MOST_LANDMARKS = 8  # rough ones whose whole poses it estimates: those that were read last
# What a refused measurement counts for in that choice, since it needs judging.
REFUSED_WEIGHT = 10.0
MEMBER_TIME = 10.0  # seconds over which those counts fade, and a silent neighbour is kept
# Times its bound: the pose of a robot that hears others, as a weak measurement.
OUTSIDE_NOISE = 100.0
PARENTS = 2  # the likeliest sets, which may gain or lose a fault
TRIALS = 8  # faults tried in a quiet tick. The others wait for their turn, or for a surprise.
SURPRISE = 1e-3  # the chance of a measurement so far off, which has its faults tried at once
SURPRISE_TICKS = 3  # for which the bank stays large, so that the sets of a surprise can prove true
FIRST_TICKS = 20  # likewise with a new input, whose faults are at first ranked by their priors
MOST_SETS = 24  # that are kept from one tick to the next; with 16, a push can be blamed on the fix
SETTLED_SETS = 10  # likewise, if the bank is settled; with 6, a slow drift is pruned unproven
MOST_PRIOR = 0.025  # the chance that one fault was there all along; it must stay below CREDIBLE
SETTLED = 0.9  # the chance of the likeliest set, above which the neighbours' faults are not tried
MISTAKEN = 10.0  # seconds of onsets: the chance that another fault was the cause all along
MISLED = (0.5, 0.2)  # metres and radians by which that mistake may have moved the pose
LEAST_CHANCE = 1e-7  # below which a set is dropped. It is tried again in its turn.
OWN_PREFERENCE = 100.0  # in that choice, on a set with a fault that this robot could accommodate
MOST_FAULT_STATES = 32  # in one set
MOST_OWNERS = 4096  # that are remembered, so that memory stays bounded

# The size of a noise, or of a prior that was too small
GROSS = 8.0  # times the usual prior, unless the error gives its own sizes
LEVEL = 1.5  # from one level of deviation to the next
LEVEL_CHANGE = 0.02  # the chance per second that the level changes by one
NOISE_MARGIN = 1.15  # on the deviation that is reported, since the truth lies between two levels
# On the deviation of a bias. The bank finds how fast it changes, but it may last 4 times as long.
BIAS_MARGIN = 2.0
WORST_ODOMETRY = 1.5  # metres per square root of a second
TOP_LEVEL = 17  # a thousand times the stated deviation

# From the bank to the filter
SWITCH = 4.0  # the odds by which a set must beat the one selected, so that verdicts do not flicker
CREDIBLE = 0.04  # the chance above which the bound covers a set's covariance: well over any prior
INTEGRITY_RISK = 3e-4  # the chance above which the bound's tail covers a set's pose
NEGLIGIBLE = 0.2  # of the bound: a smaller inflation is left out
RESET = 1.0  # of the bound: with a larger inflation, a new verdict resets the covariance
GAP = 6.0  # squared deviations by which the filter is off before it is moved
LINEAR_TURN = 0.1  # radians of correction in one tick. Its square would pass for a slip.
UNTESTED = 5.0  # seconds out of the team, after which no measurement supports a fault of the wheels
HARMLESS = 1.0  # stated deviations. Every real sensor leans so much, and is not believed less.
UNUSED = 1e3  # variance per second that leaves an odometry input no weight

# Warnings
SURE = 0.95  # the chance at which an input is named
SUSPECT = 0.1  # the chance at which it is named as one of two
SURE_TICKS = 4  # with that chance: a moment of wrong measurements is the gate's business
TIE_TIME = 10.0  # seconds before it is said that nothing tells two inputs apart
WORTH_SAYING = 1.5  # stated deviations that an error must amount to
NOISIER = 2.0  # times the stated deviation, likewise
LARGE = 2.0  # times its usual prior that a learned error must amount to, likewise
CERTAIN = 4.0  # and times its own deviation
FASTER = 3.0  # times the typical speed, likewise

# The plain rules
# Repeats, and stated deviations of missing change: such a measurement is not used.
LEFT_OUT = (1, 1.0)
STALE = (10, 5.0)  # likewise, before the driver is called stale
FINE = 0.01  # stated deviations: a sensor with so small a step counts as continuous
SETTLING = 2.0  # seconds of noise that the bound still takes when the wheels stop
TURNING = 3.5  # standard deviations of a gyro's turn, beyond which a parked robot is being turned
BEST_ODOMETRY = 0.008  # metres per square root of a second
IMPLAUSIBLE = 10.1  # times better than the default: an input that claims so is often wrong
PROBATION = 600.0  # seconds over which it regains its claim, once it has fallen to the default
SAMPLE = 50  # measurements of one input whose innovations are judged together
MOSTLY_GATED = 0.3  # the share of them that the gate may refuse
BIASED = 0.8  # a mean innovation beyond this many of the sensor's deviations, and of its own
