"""`sensor_msgs/NavSatFix`, as east, north and up from the team's datum."""

import math

import numpy as np

from oci_fusion.conversion.messages import Message, frame_of
from oci_fusion.conversion.readers.sensor import SensorReader
from oci_fusion.estimator.health import LARGEST, RefusedError
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.stated_noise import read_covariance

FURTHEST = 200e3  # metres
NO_FIX = -1  # from Jazzy on, a driver that never sets the status sends -2


class NavSatFixReader(SensorReader):
    def read(self, message: Message, now: int) -> list[Measurement]:
        import pymap3d  # most robots never need it

        stamp = self.stamp(message, now)
        datum = self.settings.datum
        d = self.space.dimensions
        require_fix(message)
        covariance = np.reshape(message.position_covariance, (3, 3)).astype(float)
        if not message.position_covariance_type:
            covariance[:] = 0.0
        has_altitude = abs(message.altitude) < LARGEST
        if not has_altitude:
            covariance[2] = 0.0
            covariance[:, 2] = 0.0
            covariance[2, 2] = -1.0
        altitude = message.altitude if has_altitude else datum[2]
        enu = pymap3d.geodetic2enu(message.latitude, message.longitude, altitude, *datum)
        distance = math.hypot(*enu)
        if distance > FURTHEST:
            raise RefusedError("far from the datum", f"{distance / 1e3:.0f} km; check datum")
        stated = self.stated(covariance[:d, :d])
        if not has_altitude and d == 3 and not stated.absent[2]:  # with ignore_covariance
            stated = read_covariance(np.diag([0.0, 0.0, -1.0]))
        antenna = self.placement(frame_of(message), stamp)
        return [self.observation(stamp, self.target(), [*map(float, enu[:d])], stated, antenna)]


def require_fix(message: Message) -> None:
    latitude = message.latitude
    longitude = message.longitude
    if message.status.status == NO_FIX or latitude == longitude == 0.0:
        raise RefusedError("no fix", f"the receiver's status is {message.status.status}")
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        raise RefusedError("not finite", "the latitude or longitude is not on Earth")
