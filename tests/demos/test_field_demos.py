"""The demos that go from a model to the field's formats, judged by the files that they write."""

import demo_earthquake
import demo_inspection
import demo_sea_bed
import demo_survey
import numpy as np
import obspy
import pytest
import segyio

from basix_masslump import io
from helpers.demos import run

pytestmark = [
    pytest.mark.serial,
    pytest.mark.gmsh,
    pytest.mark.filterwarnings("error::UserWarning"),
]


def test_the_survey_hears_the_sea_bed_of_a_model_file_on_time(folder):
    np.save(folder / "vp.npy", np.tile(np.where(np.arange(50) < 40, 1500, 3000), (100, 1)))
    options = f"--model {folder / 'vp.npy'} --shots 2 --frequency 4 --end 1.9"
    run(demo_survey, options, folder, "survey.png")
    with segyio.open(folder / "survey.sgy", ignore_geometry=True) as file:
        assert set(file.attributes(segyio.su.fldr)[:]) == {1, 2}
        assert abs(file.attributes(segyio.su.offset)[:2]).tolist() == [100, 125]
    shots = io.read_traces(folder / "survey.sgy")
    assert [shot.source[0] for shot in shots] == pytest.approx([792, 1881])
    late = shots[0].times > 1
    arrival = shots[0].times[late][abs(shots[0].values[0, 0, late]).argmax()]
    assert arrival - 1.5 / 4 == pytest.approx(np.hypot(100, 2 * 790) / 1500, abs=0.05)


def test_the_geophones_feel_the_shot_when_it_has_crossed_the_water(folder):
    run(demo_sea_bed, "--frequency 2 --end 1.4", folder, "sea_bed.png")
    streamer, bed = (io.read_traces(folder / name) for name in ("streamer.sgy", "sea_bed.sgy"))
    under = abs(bed.points[:, 0] - streamer.source[0]).argmin()
    across, down = abs(bed.values[under])
    assert bed.times[down.argmax()] - 1.5 / 2 == pytest.approx(430 / 1500, abs=0.125)
    assert across.max() < 0.1 * down.max()


def test_the_earthquake_first_lifts_the_ground_above_a_thrust(folder):
    (folder / "stations.csv").write_text("name,x,y,depth\nTOP,-2000,-1000,0\nDEEP,9000,0,200\n")
    options = f"--stations {folder / 'stations.csv'} --frequency 0.25 --degree 2 --end 4"
    run(demo_earthquake, options, folder, "earthquake.png")
    stream = obspy.read(folder / "earthquake.mseed")
    assert len(stream) == len(obspy.read(folder / "sac" / "*.sac")) == 6
    (vertical,) = stream.select(station="TOP", component="Z")
    assert vertical.stats.starttime - obspy.UTCDateTime(2024, 3, 1, 12) == pytest.approx(-9.6)
    assert vertical.data[abs(vertical.data) > 0.3 * abs(vertical.data).max()][0] > 0


@pytest.mark.parametrize("options", ["--drive traction", "--drive displacement", "--immersion"])
def test_the_inspection_measures_the_wall_and_its_pit(folder, options):
    depths = run(demo_inspection, f"{options} --frequency 1.3e6", folder, "inspection.png")
    assert depths == pytest.approx([18e-3, 25e-3], abs=0.5e-3)
    assert (folder / "inspection.pvd").exists()
