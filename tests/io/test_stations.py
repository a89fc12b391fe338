import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import io

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error")]

NAMES = ("CH.007", "NA.NaN", "1E.Zürich")
POSITIONS = [[413700.25, 3917000], [-1250, 0.5], [0, 12]]
TABLE = """name,network,x,y,depth
007,CH,413700.25,3917000,0
NaN,NA,-1250,0.5,30.5
Zürich,1E,0,12,0
"""
SPECFEM = """007  CH 3.917d6 413700.25  812.0 0.0
NaN\tNA 0.5 -1250. 0 30.5
  Zürich 1E 12 .0 0 0
"""
GERMAN = TABLE.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("stations") / "STATIONS"

    def call(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return io.read_stations(path, **options)

    return call


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        SPECFEM,
        GERMAN,
        GERMAN.replace("413700", "413.700").replace("3917000", "3\xa0917\xa0000"),
        GERMAN.replace(";", "\t").replace("\n", "\t\t\r\n"),
        TABLE.replace(",", " | ").replace("depth", "Burial depth [m]").replace(",0\n", ",\n"),
        TABLE.replace(",", "  ").replace(" x ", " Easting (m) "),
        TABLE.replace("413700.25", '"413,700.25"').replace("007", '"007"'),
        "sep=;\nName, x and y of the stations;;;\n;;;\n" + GERMAN + ";;;\n# checked\n",
        "# " + TABLE.replace("\n", "\r"),
        "Stations of the 2019 survey\n\n" + SPECFEM + "#OLD CH 1 2 3 4\n",
        "# station network latitude longitude elevation burial\n" + SPECFEM,
        "# station name and x position\n" + SPECFEM,
        "\n".join(",".join(["", *line.split(",")[::-1]]) for line in TABLE.split("\n")),
    ],
    ids=range(14),
)
def test_every_way_of_saving_gives_the_same_stations(read, text, encoding):
    with pytest.warns(match="Latin-1") if encoding == "cp1252" else contextlib.nullcontext():
        names, positions, depths = read(text, encoding)
    assert (names, positions.tolist(), depths.tolist()) == (NAMES, POSITIONS, [0, 30.5, 0])


@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ";,", "\t,", "|.", " ,"]))
def test_numbers_keep_every_bit(read, x, marks):
    text = f"name&x\nA&{x!r}\nB&0.5".replace(".", marks[1]).replace("&", marks[0])
    assert read(text).positions.tolist() == [[x], [0.5]]


def test_a_doubtful_mark_is_asked_for(read):
    for text in ("name;x\nA;1.250", "name\tx\nA\t1,250"):
        with pytest.raises(ValueError, match=r"line 2 has '1.250'.*decimal="):
            read(text)
    assert [read("name;x\nA;1.250", decimal=mark).positions.item() for mark in ".,"] == [1.25, 1250]


def test_degrees_are_projected_or_warned_of(read):
    text = "#Network|Station|Latitude|Longitude|Elevation|SiteName\nIU|ANMO|35|-106|1850|A, B\n"
    with pytest.warns(UserWarning, match="degrees"):
        assert read(text).names == ("IU.ANMO",)
    assert np.array_equal(read(text, project=lambda x, y: (2 * x, y + 1)).positions, [[-212, 36]])
    with pytest.raises(ValueError, match="two arrays"):
        read(text, project=lambda x, y: x)


def test_what_may_be_misread_is_warned_of(read):
    with pytest.warns(UserWarning, match="column z"):
        read("name,x,y,z\nA,1,2,-300")
    with pytest.warns(UserWarning, match="not in UTF-8"):
        read("name,x\nТула,1", "cp1251")  # noqa: RUF001


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace(".", ","), "line 2 has 6 cells, not 5. Decimal commas"),
        (TABLE.replace("0.5,", "?,"), r"line 3 has '\?' as its y"),
        (TABLE.replace("-1250", "nan"), "'nan' as its x"),
        (TABLE.replace("-1250", ""), "line 3 has '' as its x"),
        (GERMAN.replace("-1250", "-12.5"), "'-12.5'.*decimal mark ','"),
        (TABLE + "NaN,NA,1,2,3", "lines 3 and 5 both"),
        (TABLE + ",NA,1,2,3", "line 5 has no name"),
        (TABLE + "#4,NA,1,2,3", "a name or a comment"),
        (TABLE.replace("x,y,depth", "x_km,y_km,depth_m"), "differ in unit"),
        (TABLE.replace("depth", "X"), "two columns"),
        (SPECFEM.replace(" 812.0", ""), "line 1 has 5 cells"),
        ("A,1,2,3\nB,4,5,6", "name,x,y,depth"),
        ("name,x,y\n", "no station"),
        (TABLE + "Total,,1,2,3", "add up"),
        ("PK\3\4\0\0", "workbook"),
    ],
    ids=range(15),
)
def test_the_cause_is_named(read, text, message):
    with pytest.raises(ValueError, match=f"STATIONS': .*{message}"):
        read(text)
