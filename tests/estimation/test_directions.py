import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import scorematch as sm
from scorematch.data.degrees import LatitudeLongitude
from scorematch.families import FisherBingham, TorusGraph, VonMisesFisher
from scorematch.tables.table import read_table

NOISE = np.random.default_rng(0).normal(size=(400, 2))


@pytest.mark.parametrize("family", [VonMisesFisher(1), VonMisesFisher(2), TorusGraph(1)])
@pytest.mark.parametrize(("centre", "start"), [(359.0, 0), (-179.0, -180), (-40.0, -180)])
def test_one_column_of_degrees_gives_von_mises_and_its_mean_in_degrees(family, centre, start):
    degrees = centre + 5 * NOISE[:, 0]
    wind = pd.DataFrame({"wind": start + (degrees - start) % 360})
    table = sm.estimate(family, wind, convert="degrees").to_frame().set_index("parameter")
    assert table.estimate["mean_direction[wind]"] == pytest.approx(degrees.mean(), abs=0.01)
    assert table.standard_error["mean_direction[wind]"] == pytest.approx(degrees.std() / 20, rel=0.02)
    assert table.estimate["concentration"] == pytest.approx(stats.vonmises.fit(np.radians(degrees), fscale=1)[0], 0.01)


def test_radians_come_back_as_radians_and_degrees_are_not_taken_for_them():
    angles = 2 + NOISE[:, 0] / 10
    fit = sm.estimate(VonMisesFisher(1), angles)
    assert fit.derived["mean_direction"][0].item() == pytest.approx(angles.mean(), abs=1e-3)
    with pytest.raises(ValueError, match=r"data\.convert=degrees"):
        sm.estimate(VonMisesFisher(1), np.degrees(angles))


def test_several_angles_get_their_circular_means():
    degrees = ([355, 100] + 10 * NOISE) % 360
    mean, error = sm.estimate(TorusGraph(2), degrees, convert="degrees").derived["sample_mean_direction"]
    np.testing.assert_allclose(mean, stats.circmean(degrees, 360, axis=0))
    np.testing.assert_allclose(error, 10 * NOISE.std(0) / 20, rtol=0.02)


@pytest.mark.parametrize(
    ("family", "prefix", "spread"),
    [(VonMisesFisher(3), "", 1), (VonMisesFisher(3), "", 1e-5), (FisherBingham(3), "sample_", 1)],
)
def test_places_across_the_date_line_get_a_mean_latitude_and_longitude(family, prefix, spread):
    degrees = [-40, 180 - spread / 2] + spread * NOISE
    places = pd.DataFrame({"lng": (degrees[:, 1] + 180) % 360 - 180, "lat": degrees[:, 0]})
    derived = sm.estimate(family, places, convert="latitude_longitude").derived
    for column, name in zip(degrees.T, ("mean_latitude", "mean_longitude"), strict=True):
        assert derived[prefix + name][0].item() == pytest.approx(column.mean(), abs=0.02 * spread)
        assert derived[prefix + name][1].item() == pytest.approx(column.std() / 20, rel=0.02)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "names",
    [
        ("LAT", "Long"),
        ("decimalLatitude", "decimalLongitude"),
        ("GPSLat", "GPSLon"),
        ("long_beach_lat", "long_beach_lon"),
    ],
)
def test_a_latitude_and_a_longitude_are_taken_by_name(names, order):
    places = pd.DataFrame(np.array([50, 10]) + NOISE, columns=names).iloc[:, ::order]
    fit = sm.estimate(VonMisesFisher(3), places, convert="latitude_longitude")
    assert fit.derived["mean_latitude"][0].item() == pytest.approx(50, abs=0.2)
    conversion = LatitudeLongitude.of(read_table(places), sm.Sphere(), is_asked=False)
    points = conversion.to_sphere(torch.tensor(places.to_numpy().copy()))
    np.testing.assert_allclose(points[:, 2], np.sin(np.radians(places[names[0]])))
    np.testing.assert_allclose(conversion.from_sphere(points), places)
