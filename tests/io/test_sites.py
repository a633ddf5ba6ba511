"""Site lists as spreadsheets save them."""

import json
from pathlib import Path

import numpy as np
import pytest
from conftest import shared_file

from unfolded_gamp import DetectionWarning, InputError, simulate
from unfolded_gamp.io.sites import load_sites

CLEAN = "name,latitude,longitude\nSüd,48.1,11.5\nB,48.11,11.5\nC,48.1,11.52\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    (tmp_path / "sites.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_sites(tmp_path / "sites.csv", **options)[0]


def test_degrees_become_metres(tmp_path):
    first, north, east = read(tmp_path, CLEAN).positions.numpy()
    # At this latitude a degree is 111.19 km northwards and 74.48 km eastwards.
    np.testing.assert_allclose(north - first, [0, 1111.9], atol=0.5)
    np.testing.assert_allclose(east - first, [1489.6, 0], atol=0.5)


def test_the_antimeridian_is_no_gap(tmp_path):
    west, east = read(tmp_path, "lat,lon\n0,179.995\n0,-179.995\n").positions.numpy()
    np.testing.assert_allclose(east - west, [1113.2, 0], atol=0.5)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        "sep=;\n" + SEMICOLONS,
        "Gateways, May\n\n" + CLEAN.replace("\nB", "\n,,\n\nB") + ",,\n",
        CLEAN.replace("name,latitude,longitude", " Name , LAT (°) ,Lng"),
        'longitude,notes,name,latitude\n"11,5","a, b\nc",Süd,"48,1"\n"11,5",,B,"48,11"\n"11,52",,C,"48,1"',
        CLEAN.replace("48.1,", "48.1° N,"),
        CLEAN.replace("ü", "u\u0308").replace("B", "\x1b[32mB\x1b[0m\0"),
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_variants_give_the_clean_result(tmp_path, content):
    clean, found = read(tmp_path, CLEAN), read(tmp_path, content)
    np.testing.assert_array_equal(found.positions, clean.positions)
    assert found.names == ("Süd", "B", "C")


@pytest.mark.parametrize(
    "content", [SEMICOLONS.replace("\n", "\r\n").encode("cp1252"), CLEAN.encode().replace(b"48.11", b"48.11\xb0")]
)
def test_bytes_that_are_not_utf_8_give_the_clean_result_and_a_warning(tmp_path, content):
    clean = read(tmp_path, CLEAN)
    with pytest.warns(DetectionWarning, match="is not UTF-8; names are read as Windows-1252"):
        found = read(tmp_path, content)
    np.testing.assert_array_equal(found.positions, clean.positions)
    assert found.names == ("Süd", "B", "C")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x,y\n1.234,-5\n", {}, [1.234, -5]),
        ('x (m),y (m)\n"1,234.5",−5\n', {}, [1234.5, -5]),
        ("X;Y\n1.234,5;1 000\n", {}, [1234.5, 1000]),
        ("x;y\n1.234;5\n", {"decimal": "comma"}, [1234, 5]),
        ("east_km,north_km\n1.5,2e-1\n", {}, [1500, 200]),
    ],
)
def test_lengths(tmp_path, content, options, expected):
    assert read(tmp_path, content, **options).positions.tolist() == [expected]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x;y\n1.234;5\n", "line 2: '1.234' may be 1.234 or 1234"),
        ("lat,lon\n48,1,11,5\n", "line 2 has 4 cells"),
        ("lat,lon\n48.1,\n", "line 2 has no lon"),
        ("lat,lon\n48.1,nan\n", "'nan' is not a number"),
        ("lat,lon\n148.1,11\n", "not a possible latitude"),
        (CLEAN + "D,11.5,48.1\n", "D is .* km from the other sites"),
        ("lat,latitude,lon\n1,2,3\n", "several columns"),
        ("48.1,11.5\n", "no header row"),
        ("lat,lon\n", "no rows"),
        ("id,x,y\na,1,2\nTotal,1,2\n", "summary row"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_ambiguity_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_users_from_a_second_file(tmp_path):
    (tmp_path / "aps.csv").write_text("x,y\n0,0\n3000,0\n")
    (tmp_path / "users.csv").write_text("x,y\n1000,0\n0,0\n3000,100\n")
    r = simulate("sites", 1, sites=str(tmp_path / "aps.csv"), users=str(tmp_path / "users.csv"), strongest_aps=1)
    assert r.coverage.tolist() == [[True, False], [True, False], [False, True]]
    np.testing.assert_allclose(r.gains[:, 0][:2] / r.gains[2, 1], [10**-3.76, 10**3.76])


def test_real_gateways_go_through_train_evaluate_and_the_map(run):
    scenario = [
        "scenario=sites",
        f"scenario.sites={shared_file('data/bonn_gateways.csv')}",
        "scenario.users_per_cell=40",
    ]
    run("train", *scenario, "trainer.max_steps=2", "training.validation_deployments=1", "output_dir=run")
    run(
        "evaluate",
        *scenario,
        "checkpoint=run/version_0/best.ckpt",
        "trials=2",
        "state_evolution=false",
        "output_dir=out",
    )
    summary = json.loads(Path("out/results.json").read_text())["detectors"]["unfolded"]
    assert summary["edr_counts"][1] == 2 * 2 * 9 * 40 and summary["edr"] < 0.03
    assert Path("out/map.png").exists()


@pytest.mark.parametrize("header", ["X,Y", "east,north"])
@pytest.mark.parametrize("rows", ["9.984,53.541\n10.007,53.553", "-33.87,151.21\n-33.91,151.18"])
def test_degrees_under_headings_without_a_unit_are_not_taken_for_metres(tmp_path, header, rows):
    with pytest.raises(InputError, match="longitude and latitude for degrees"):
        read(tmp_path, f"{header}\n{rows}\n")


@pytest.mark.parametrize("rows", ["9.98,53.54\n13.4,52.52\n11.57,48.13", "0,0\n0.5,0.8"])
def test_a_country_in_degrees_or_a_town_in_km_gets_a_warning(tmp_path, rows):
    with pytest.warns(DetectionWarning, match="Give the unit"):
        read(tmp_path, f"x,y\n{rows}\n")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("content", ["x,y\n0.5,0.5\n6.25,0.5\n3.5,8.75", "x_m,y_m\n9.984,53.541\n10.007,53.553"])
def test_a_room_in_metres_stays_in_metres(tmp_path, content):
    assert read(tmp_path, content).positions.tolist() == np.loadtxt(content.split()[1:], delimiter=",").tolist()


@pytest.mark.parametrize(
    "header",
    [
        "name,Latitude (°N),Longitude (°E)",
        "site_name,site_lat,site_lon",
        "Station ID,GPS Latitude [deg N],GPS Longitude [deg E]",
        "name,decimalLatitude,decimalLongitude",
        "name,Lat (decimal degrees),Long (decimal degrees)",
        "name,LAT_SITE,LON_SITE",
        "name,lat_gw,lon_gw",
        "name,Latitude (ºN),Longitude (ºE)",
    ],
)
def test_headings_with_an_owner_or_a_hemisphere(tmp_path, header):
    clean, found = read(tmp_path, CLEAN), read(tmp_path, CLEAN.replace("name,latitude,longitude", header))
    np.testing.assert_array_equal(found.positions, clean.positions)
    assert found.names == clean.names


@pytest.mark.parametrize("sign", ["", "-"])
def test_a_heading_can_count_southwards_and_westwards(tmp_path, sign):
    found = read(tmp_path, f"Lat (°S),Lon (°W)\n{sign}33.4,{sign}70.6\n{sign}33.5,{sign}70.7\n")
    np.testing.assert_array_equal(found.positions, read(tmp_path, "lat,lon\n-33.4,-70.6\n-33.5,-70.7\n").positions)


def test_a_whole_heading_wins_and_other_units_are_refused(tmp_path):
    assert read(tmp_path, "max_lat,max_lon,x,y\n1,2,300,400\n").positions.tolist() == [[300, 400]]
    assert read(tmp_path, "pos_x (km),pos_y (km)\n3,4\n").positions.tolist() == [[3000, 4000]]
    for header in ("x (ft),y (ft)", "lat_rad,lon_rad", "flat,salon", "lat_error,lon_error"):
        with pytest.raises(InputError, match="no header row"):
            read(tmp_path, f"{header}\n1,2\n")
