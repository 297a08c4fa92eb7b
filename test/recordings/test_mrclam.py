"""The headline runs on real data. benchmarks/mrclam.py has them whole."""

import pytest

from benchmarks.mrclam import CASES, Case, replay
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.recordings.bags import Bag

WHEELS = {"inputs.odom.noise": 0.002}
CAMERA = {"inputs.observations.noise": [0.005, 0.001]}


@pytest.mark.long
def test_the_start_of_set_6_with_one_landmark_robot(recordings):
    summary = summarise([replay(recordings / "MRCLAM_Dataset6", Case(False, 1, ("oci",)), 200)])
    assert summary["position_rmse"] <= 0.14 and summary["coverage95"] >= 0.9


@pytest.mark.long
def test_the_start_of_it_raw_on_a_radio_with_gaps(recordings):
    case = CASES[0]._replace(methods=("oci",))
    summary = summarise([replay(recordings / "MRCLAM_Dataset6", case, 130)])
    assert summary["position_bound"] < 0.7 and summary["coverage95"] >= 0.9


@pytest.mark.long
@pytest.mark.parametrize("understated", [WHEELS, WHEELS | CAMERA])
def test_a_real_delay_does_not_hide_odometry_that_claims_too_little(recordings, understated):
    run = replay(recordings / "MRCLAM_Dataset6", Case(True, 1, ("oci",)), 200, understated)
    for result in run.methods["oci"].values():
        said = [each.latest for each in result.faults if each.source == "odom"]
        assert any("claims under a tenth of the default" in each for each in said)


def test_untidy_tables_convert(command, tmp_path):
    (tmp_path / "Barcodes.dat").write_text("# subject barcode\n1 5\n2 14\n6 63\n")
    (tmp_path / "Landmark_Groundtruth.dat").write_text("6 1 2 0 0\n")
    for robot in range(1, 6):
        (tmp_path / f"Robot{robot}_Groundtruth.dat").write_text("10 0 0 0\n13 0 0 0\n")
        (tmp_path / f"Robot{robot}_Odometry.dat").write_text("11 1 0\n11 1 0\n13 0 0\n12 0 0\n")
        (tmp_path / f"Robot{robot}_Measurement.dat").write_text("11 63 2 0\n11 14 2 0\n11 99 2 0\n")
    code, output, _ = command("convert-mrclam", tmp_path, tmp_path / "out", "--landmark-robots", 1)
    assert code == 0 and "5 readings had an unknown barcode" in output
    bag = Bag(tmp_path / "out/bag")
    assert [bag.counts[f"/robot{robot}/observations"] for robot in (1, 2, 3)] == [2, 0, 1]
    assert list(bag.decoded(["/robot1/odom"]))[-1].message.pose.pose.position.x == pytest.approx(
        1.045
    )

    assert command("convert-mrclam", tmp_path, tmp_path / "raw", "--raw")[0] == 0
    raw = Bag(tmp_path / "raw/bag")
    assert list(raw.decoded(["/robot1/odom"]))[-1].message.pose.pose.position.x == pytest.approx(1)
    assert next(raw.decoded(["/robot1/observations"])).message.values[0] == 2

    (tmp_path / "Robot4_Odometry.dat").unlink()
    code, _, errors = command("convert-mrclam", tmp_path, tmp_path / "other")
    assert code == 2 and "Robot4_Odometry.dat" in errors and not (tmp_path / "other").exists()
    (tmp_path / "Landmark_Groundtruth.dat").write_text("0 0 2 1 6\n")
    assert "subject number" in command("convert-mrclam", tmp_path, tmp_path / "other")[2]
