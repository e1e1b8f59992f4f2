import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import petda
from petda import InputError
from petda.grids import Line
from petda.io.fields import read_field
from petda.io.observations import read_observations
from petda.io.options_file import read_options
from petda.observations import clock
from petda.observations.network import select
from petda.observations.records import records_of

DART = """ obs_sequence
obs_type_definitions
 1
 4 RAW_STATE_VARIABLE
 num_copies: 2  num_qc: 1
 num_obs: 4  max_num_obs: 4
truth
observations
DART quality control
 first: 1  last: 4
""" + "".join(
    f" OBS 1\n 9.0\n {value}\n {flag}\n -1 2 -1\nobdef\nloc1d\n 0.25\nkind\n {kind}\n{extra} 3600 {day}\n 4.0D+00\n"
    for value, flag, kind, extra, day in [
        (1.5, 0, 4, "", 0),
        (2.5, 2, -3, "extra lines\n 1 2\n", 1),
        (-888888.0, 0, 4, "", 0),
        (3.5, 7, 4, "", 0),
    ]
)


def placed(records, n=10, last=None, start=None, dt=None, r_sigma=None):
    times = [] if records.time is None else [records.time]
    window_clock = clock.make_clock(start and clock.START.parse(start), dt and clock.DT.parse(dt), times)
    return select([records], Line(n), last, window_clock, r_sigma)


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8", **settings):
        (tmp_path / "obs").write_bytes(text.encode(encoding))
        return placed(read_observations(tmp_path / "obs"), **settings)

    return read


def test_rows_are_sorted_and_left_out_by_reason(load):
    text = "value,index,step,variance,type\n1,2.5,3,4,a\n,1,1,1,a\nNA,1,1,,b\nNaN,1,1,1,b\n\n2,0,1,,b\n3,0,9,1,c\n"
    network, skipped = load(text + "4,0,-1,1,c\n", last=5, r_sigma=0.5)
    assert [column.tolist() for column in vars(network).values()] == [[1, 3], [0, 2.5], [2, 1], [0.5, 2], ["b", "a"]]
    assert skipped == {"missing value": 3, "outside the window": 2}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# made by hand\n\n Step , INDEX,Value,Sigma\r\n1, 2,3.5,0.5", "utf-8-sig"),
        ("step;index;value;sigma\r1;2;3.5;0.5\r", "utf-16"),
        ('"step"\t"index"\t"value"\t"sigma"\tsite\n1\t2\t3.5\t0.5\tMálaga\n\t\t\t\t\n', "cp1252"),
    ],
)
def test_ordinary_variants_read_alike(load, text, encoding):
    network, _ = load(text, encoding)
    assert (*network.step, *network.place, *network.value, *network.sigma) == (1, 2, 3.5, 0.5)


@pytest.mark.parametrize(
    ("times", "start", "dt", "steps"),
    [
        (["1871", "1872.4", "1872.6"], "1871", "1", [0, 1, 2]),
        (["1871", "1875"], None, "2", [0, 2]),
        (["2020-01-01", "2020-01-01T03:10:00+02:00", "2020-01-02 00:00Z"], "2020-01-01", "30m", [0, 2, 48]),
    ],
)
def test_a_time_goes_to_the_nearest_step(load, times, start, dt, steps):
    network, _ = load("time,value,sigma\n" + "".join(f"{time},1,1\n" for time in times), n=1, start=start, dt=dt)
    assert network.step.tolist() == steps


def test_arrays_broadcast_and_take_dates_and_masks():
    days = np.array(["2020-01-01", "2020-01-03"], "datetime64[D]")
    values = np.ma.masked_equal([[1, 2], [3, -9]], -9)
    records = records_of(petda.Observations(time=days[:, None], index=[4, 5], value=values, sigma=2))
    network, skipped = placed(records, start="2020-01-01", dt="1d")
    assert (network.step.tolist(), network.place.tolist(), skipped) == ([0, 0, 2], [4, 5, 4], {"missing value": 1})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("step,index,value,sigma\n1,1,1,1\n\n1,10,1,1", "line 4: index 10 is outside [0, 10)"),
        ("step,index,value,sigma\n1,-0.5,1,1", "line 2: index -0.5 is outside"),
        ("step,index,value,sigma\n1,1,1,0", "line 2: the sigma 0 is not positive"),
        ("step,index,value,variance\n1,1,1,-2", "line 2: the variance -2 is not positive"),
        ("step,index,value,sigma\n1,1,inf,1", "line 2: the value is inf"),
        ("step,index,value,sigma\n1,1,abc,1", "line 2: the value 'abc' is not a number"),
        ("step,index,value,sigma\n1.5,1,1,1", "line 2: step 1.5 is not whole"),
        ("step,index,value,sigma\n1,1,1,5,1", "line 2: 5 cells"),
        ("step,index,value,sigma\n1,1,1", "line 2: 3 cells"),
        ('step,index,value,sigma,type\n1,1,1,1,"a\n2,1,1,1,b', "not valid CSV"),
        ("step,index,value\n1,1,1", "-r_sigma"),
        ("step,index,value,sigmas\n1,1,1,1", "Did you mean 'sigma'?"),
        ("step,value,sigma\n1,1,1", "Add an index"),
        ("step,index,value,value\n1,1,1,1", "two columns"),
        ("1,1,1,1", "needs the columns"),
        ("time,index,value,sigma\n1,1,1,1", "-window_dt"),
        ("time,index,value,sigma\n01/02/2020,1,1,1", "line 2: cannot read the time"),
        (DART[: DART.rindex(" OBS")], "promises 4 observations, but there are 3"),
        (DART[:-9], "cut short"),
        (DART.replace("loc1d", "loc3d"), "loc3d location"),
    ],
    ids=range(20),
)
def test_a_bad_file_is_refused_with_its_line(load, rows, message):
    with pytest.raises(InputError) as error:
        load(rows)
    assert message in str(error.value)


@pytest.mark.parametrize("start", ["0", "1601-01-01"])
def test_a_dart_sequence(load, start):
    network, skipped = load(DART, start=start, dt="1h")
    columns = [[1, 25], [2.5, 2], [1.5, 2.5], [2, 2], ["RAW_STATE_VARIABLE", ""]]
    assert [column.tolist() for column in vars(network).values()] == columns
    assert skipped == {"missing value": 1, "failed quality flag": 1}


def test_backgrounds(tmp_path):
    state = np.array([1.5, -2, 3e-7])
    np.save(tmp_path / "a.npy", state)
    xarray.Dataset({"u": ("x", state)}, {"x": [0, 1, 2]}).to_netcdf(tmp_path / "one.nc")
    xarray.Dataset({"u": (("t", "x"), [state]), "v": ("x", [0, np.nan, 0])}).to_netcdf(tmp_path / "two.nc")
    texts = ["1.5,-2,3e-7", "a,b,c\n1.5,-2,3e-7\n", "1.5\n-2\n3e-7\n", "\ufeffx\r\n1.5\r\n-2\r\n3e-7"]
    for k, text in enumerate(texts):
        (tmp_path / f"{k}.csv").write_text(text)
    for name in "a.npy", "one.nc", "two.nc:u", "0.csv", "1.csv", "2.csv", "3.csv":
        assert np.array_equal(read_field(str(tmp_path / name)).state(Line(3)), state)
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    (tmp_path / "table.csv").write_text("1,2\n3,4\n")
    (tmp_path / "gap.csv").write_text("NA\n1\n2\n")
    (tmp_path / "blank.csv").write_text("1\n\n2\n")
    for name, message in {
        "two.nc": "one of: u, v",
        "two.nc:v": "variable 1 is missing",
        "pickle.npy": "not a plain array",
        "table.csv": "has the shape",
        "gap.csv": "variable 0 is missing",
        "blank.csv": "line 2 is empty",
        "none.csv": "cannot read",
    }.items():
        with pytest.raises(InputError, match=message):
            read_field(str(tmp_path / name)).state(Line(3))


def test_an_options_file(tmp_path):
    (tmp_path / "inner.opts").write_text("-a 1\n-b 1\n")
    text = f'\ufeff-a 0 # a comment\r\n-options_file "{tmp_path}/inner.opts"\r\n-B -2.5 -flag\r\n-c "a b#c"'
    (tmp_path / "outer.opts").write_text(text)
    assert read_options(tmp_path / "outer.opts") == {"a": "1", "b": "-2.5", "flag": "", "c": "a b#c"}


@st.composite
def damaged(draw, text):
    content = bytearray(text.encode())
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        insert = draw(st.binary(max_size=3) | st.sampled_from([b"nan", b"1e999", b"\n", b"-", b'"', b"9" * 30]))
        content[start : start + draw(st.integers(0, 12))] = insert
    return bytes(content)


@pytest.mark.parametrize("text", [DART, "time,index,value,sigma\n1601-01-01,1,2,3\n1601-01-02,4.5,5,6\n"], ids=len)
@given(st.data())
def test_a_damaged_file_gives_usable_observations_or_a_clean_error(tmp_path, text, source):
    (tmp_path / "obs").write_bytes(source.draw(damaged(text)))
    try:
        network, _ = placed(read_observations(tmp_path / "obs"), start="1601-01-01", dt="1h")
    except InputError as error:
        assert str(tmp_path) in str(error)
    else:
        assert np.isfinite(network.value / network.sigma).all()
        assert ((network.place >= 0) & (network.place < 10) & (network.step >= 0)).all()
