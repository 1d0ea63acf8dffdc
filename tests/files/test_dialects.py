"""Tables as loggers, spreadsheets, NumPy, pandas, R and Octave write them."""

import gzip
import importlib.util
import json
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jonc
from jonc.files import tables
from tests.support import DATA, A, B, needs_data

pytestmark = pytest.mark.filterwarnings("error")
CASES = json.loads((DATA / "tables" / "cases.json").read_text()) if DATA.is_dir() else []
FLOW = [[4.25], [-1.5], [7.0], [2.5]]


@pytest.fixture
def read(tmp_path):
    def read(text, name="t.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return jonc.read_trace(tmp_path / name, **({"columns": "flow"} | options)).tolist()

    return read


@needs_data
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_the_shared_cases(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = getattr(jonc, case["call"])(DATA / "tables" / case["file"], **case["arguments"])
        except ValueError as error:
            assert case.get("error", case.get("or_error", "no error is expected")) in str(error).split(case["file"])[-1]
            return
    if isinstance(case["value"], dict):
        np.testing.assert_allclose(np.hstack([found.A, found.B]), np.hstack([case["value"]["A"], case["value"]["B"]]))
    else:
        assert found.tolist() == case["value"] and len(caught) == ("warning" in case)
        assert all(case["warning"] in str(warning.message).split(case["file"])[-1] for warning in caught)


@pytest.mark.parametrize(
    "text",
    [
        "# made by a flow rig\n# t flow\n0 4.25\n1 -1.5\n2 7\n3 2.5\n",
        "#flow,t\n4.25,0\n-1.5,1\n# a pause\n7,2\n2.5,3\n",
        "t (s)  wind speed (m/s)  flow (l/s)\n0 1 4.25\n1 1 -1.5\n2 1 7\n3 1 2.5\n",
        "t\tflow\tp\n0\t\t4.25\t1\n1\t-1.5\t\t1\n2\t7\t1\n3\t2.5\t1\n",
        " t     p   flow\n 0   1.0   4.25\n 1         -1.5\n 2   3.0    7.0\n 3          2.5\n",
        "t flow note\n0 4.25 ok\n1 -1.5\n2 7 ok\n3 2.5 ok\n",
        "time flow\n2024-01-01 23:00 4.25\n2024-01-02 00:00 -1.5\n2024-01-02 01:00 7\n2024-01-02 02:00 2.5\n",
        '"flow","p"\n"a",4.25,1\n"b",-1.5,1\n"c",7,1\n"d",2.5,1\n',
        't,flow,note\n0,4.25,"two\nlines"\n1,-1.5,\n2,7,\n3,2.5,\n',
        "t;flow\ns;m3/h\n0;4,25\n1;-1,5\nt;flow\n2;7\n3;2,5\nΣυνολικά;12,25\n",
        "t,flow\n22:00,4.25\n23:00,-1.5\n00:00,7\n01:00,2.5\n,3.06\nGrand total (4),12.25\n",
        "day,flow\n01/02/2024,4.25\n01/03/2024,-1.5\n01/04/2024,7\n01/05/2024,2.5",
        "LabVIEW \t\nChannels\t1\n***End_of_Header***\n\nX_Value\tflow\tComment\n\t4.25\n\t-1.5\n\t7\n\t2.5\n",
        "stamp,flow\n1999-02-28 22:00,4.25\n1999-02-28 23:00,-1.5\n1984-03-01 00:00,7\n1984-03-01 01:00,2.5\n",
    ],
)
def test_an_ordinary_table_reads_without_a_word(read, text):
    assert read(text) == FLOW


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('t,flow,note\n0,1,"a\n1,2,b\n2,3,c"\n3,4,d\n', "row 2 opens a quote"),
        ("t,flow,p\n0,1,1\n1,2,1\n2,3", "row 4, the last, is cut short"),
        ("t flow p\n0 1 1\n1 2\n2 3 1\n", "row 3 has fewer"),
        ("t,flow\n0,1\n1,2\nSubtotal,3\n2,3\n", "row 4 begins with 'Subtotal'"),
        ("t,flow\n0,1\n1,2\n2,4\nlate,9\n", "row 5 begins with 'late'"),
        ("t flow\n0 1 5\n1 2 5\n", "row 2 has 3 cells"),
        ("0,1.5\n1,2.5\n", "by position"),
    ],
)
def test_what_stays_ambiguous_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


STYLES = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from([",", ";", "\t", "|", " ", "   "]),
        "mark": st.sampled_from(["", "", "# ", "% "]),
        "comma": st.booleans(),
        "title": st.booleans(),
        "units": st.sampled_from(["", "row", "brackets"]),
        "total": st.sampled_from([None, "Total", "Summe"]),
        "end": st.sampled_from(["\n", "\r\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
        "packed": st.booleans(),
        "stamps": st.sampled_from(["{}", "2024-05-01T{:02}:00:00", "{:02}:30"]),
    }
)


@settings(max_examples=300)
@given(STYLES, st.integers(0, 999))
def test_random_tables_in_every_dialect_read_back(tmp_path_factory, style, seed):
    rng = np.random.default_rng(seed)
    values = (20 * rng.normal(size=(rng.integers(2, 20), rng.integers(1, 5)))).round(2)
    names = [f"c{index}" for index in range(values.shape[1])]

    def line(first, cells):
        return style["delimiter"].join([first, *cells])

    def written(row):
        return [
            f"{value:.2f}".replace(".", "," if style["comma"] and style["delimiter"] != "," else ".") for value in row
        ]

    lines = ["Rig 7, run of 2024", ""] * style["title"]
    lines += [style["mark"] + line("time", [name + " [m/s]" * (style["units"] == "brackets") for name in names])]
    lines += [line("s", ["m/s"] * len(names))] * (style["units"] == "row")
    lines += [line(style["stamps"].format(t), written(row)) for t, row in enumerate(values)]
    lines += [line(style["total"], written(values.sum(axis=0)))] if style["total"] else []
    data = "".join(text + style["end"] for text in lines).encode(style["encoding"])
    path = tmp_path_factory.getbasetemp() / ("random.txt.gz" if style["packed"] else "random.log")
    path.write_bytes(gzip.compress(data) if style["packed"] else data)
    picked = rng.permutation(len(names))[:2]
    np.testing.assert_array_equal(jonc.read_trace(path, columns=[names[i] for i in picked]), values[:, picked])


def test_time_is_checked_and_resampled(read):
    text = (
        "t,flow\n01.03.2024 00:00,0\n01.03.2024 01:00,1\n01.03.2024 01:00,3\n01.03.2024 04:00,8\n01.03.2024 05:00,9\n"
    )
    with pytest.warns(UserWarning, match="time repeats at row 4, '01.03.2024 01:00'.* at 2 rows"):
        assert read(text, dt="1h") == read(text, dt=3600) == [[0], [2], [4], [6], [8], [9]]
    with pytest.warns(UserWarning, match="order is reversed"):
        assert read("time,flow\n2,7\n1,-1.5\n0,4.25\n") == FLOW[:3]
    with pytest.raises(ValueError, match="no column of time"):
        read("a,flow\n1,2\n", dt=1)


def test_codes_for_missing_values(read):
    text = "time,flow\n0,1\n1,-7999\n2,3\n"
    with pytest.warns(UserWarning, match="row 3.*missing=-7999"):
        assert read(text) == read(text, missing=[]) == [[1], [-7999], [3]]
    with pytest.raises(ValueError, match="row 3.*is a gap"):
        read(text, missing=-7999)
    with pytest.warns(UserWarning, match="bridged"):
        assert read(text, missing=-7999, dt=1) == [[1], [2], [3]]
    assert read("time,flow\n0,0\n1,999\n2,1013\n")[1] == [999]


def test_spreadsheets_parquet_weather_and_matrix_market(tmp_path, monkeypatch):
    frame = pd.DataFrame({"when": pd.date_range("2024-01-01", periods=4, freq="h"), "flow": np.ravel(FLOW)})
    frame.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    frame.set_index("when").to_parquet(tmp_path / "t.parquet")
    rows = [f"1990,1,1,{hour + 1},60,?9?9,{flow}" + ",0" * 28 for hour, (flow,) in enumerate(FLOW)]
    (tmp_path / "t.epw").write_text("\n".join(["LOCATION,Nowhere,1,2,3", *["COMMENTS 1,0"] * 7, *rows, ""]))
    for name, column in (("t.xlsx", "flow"), ("t.parquet", "flow"), ("t.epw", "temp_air"), ("t.epw", 6)):
        assert jonc.read_trace(tmp_path / name, columns=column, dt="30min")[::2].tolist() == FLOW
    scipy.io.mmwrite(tmp_path / "A.mtx", scipy.sparse.coo_array(A)), scipy.io.mmwrite(tmp_path / "B.mtx", B)
    np.testing.assert_allclose(jonc.read_plant(tmp_path / "A.mtx", B="B.mtx", time="discrete").A, A)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"jonc\[excel\]"):
        jonc.read_trace(tmp_path / "t.xlsx")


@pytest.mark.parametrize("options", [{}, {"index": False}, {"index_label": "state"}, {"labels": True}])
def test_a_plant_that_pandas_wrote(tmp_path, options):
    frame = pd.DataFrame(np.hstack([A, B]), index=["p", "q", "r"] if options.pop("labels", False) else None)
    (frame.add_prefix("x") if "index_label" in options else frame).to_csv(tmp_path / "p.csv", **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken as a header")
        system = jonc.read_plant(tmp_path / "p.csv", time="discrete")
    np.testing.assert_array_equal(np.hstack([system.A, system.B]), np.hstack([A, B]))


def test_a_mat_files_descriptor_and_period(tmp_path):
    path, E = tmp_path / "p.mat", np.diag([2.0, 4, 5])
    scipy.io.savemat(path, {"A": E @ A, "B": E @ B, "E": E, "Ts": 0.5, "C": np.ones((1, 3))})
    with pytest.raises(ValueError, match="descriptor"):
        jonc.read_plant(path)
    system = jonc.read_plant(path, E="E", C="C")
    np.testing.assert_allclose(np.hstack([system.A, system.B]), np.hstack([A, B]))
    assert system.output_size == 1 and jonc.read_plant(path, E=False).A[0, 0] == 2 * A[0, 0]
    with pytest.warns(UserWarning, match="Ts = 0.5 marks a discrete"):
        jonc.read_plant(path, E=False, time="continuous", dt=0.5)


def test_a_matlab_object_spoils_nothing_else_and_is_never_numbers(tmp_path):
    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data + b"\0" * (-len(data) % 8)

    def flags(kind):
        return element(6, np.array([kind, 0], "<u4").tobytes())

    handle = element(
        14, flags(13) + element(5, np.ones(2, "<i4").tobytes()) + element(1, b"") + element(6, b"\1\0\0\0")
    )
    opaque = element(14, flags(17) + b"".join(element(1, text) for text in (b"sys", b"MCOS", b"ss")) + handle)
    scipy.io.savemat(tmp_path / "v5.mat", {"flow": np.ravel(FLOW)})
    (tmp_path / "v5.mat").write_bytes((tmp_path / "v5.mat").read_bytes() + opaque)
    assert jonc.read_trace(tmp_path / "v5.mat", variable="flow").tolist() == FLOW
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        file["sys"] = np.ones((1, 6), "u4")
        file["sys"].attrs.update(MATLAB_class=b"ss", MATLAB_object_decode=3)
    for name in ("v5.mat", "v73.mat"):
        with pytest.raises(ValueError, match="sys is a MATLAB object"):
            jonc.read_trace(tmp_path / name, variable="sys")


def test_octaves_structs_and_kinds(tmp_path):
    (tmp_path / "p.mat").write_text(
        "# Created by Octave\n# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
        "# name: A\n# type: diagonal matrix\n# rows: 2\n# columns: 2\n0.5\n0.25\n\n"
        "# name: B\n# type: sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 1\n2 1 3\n\n# name: Ts\n# type: scalar\n1\n"
    )
    system = jonc.read_plant(tmp_path / "p.mat", A="s.A", time="discrete")
    assert np.hstack([system.A, system.B]).tolist() == [[0.5, 0, 0], [0, 0.25, 3]]


def test_too_many_states_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    (tmp_path / "p.csv").write_text(("0.5," * 2001 + "1\n") * 2001)
    monkeypatch.setattr(pd, "read_csv", None)
    with pytest.raises(ValueError, match="states is 2,001, above the limit"):
        jonc.read_plant(tmp_path / "p.csv", time="discrete")


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+01:00", "%d.%m.%Y %H:%M"])
def test_a_long_file_is_read_whole_and_its_one_gap_is_found(tmp_path, monkeypatch, form):
    monkeypatch.setattr(tables, "_LARGE", 0)
    stamps, flow = pd.date_range("2024-02-27", periods=5001, freq="min").delete(3210), np.arange(5000) / 8
    pd.DataFrame({"flow": flow}, stamps.strftime(form)).to_csv(tmp_path / "t.csv", index_label="time")
    with pytest.warns(UserWarning, match="jumps at row 3212, .* uneven at 1 rows"):
        np.testing.assert_array_equal(jonc.read_trace(tmp_path / "t.csv", columns="flow")[:, 0], flow)
