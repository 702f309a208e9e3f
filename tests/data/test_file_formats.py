"""What is particular to workbooks, MATLAB files, NWB and digitized figures."""

import json
import struct
import sys
import zlib
from datetime import date

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from attnfit.data import limits
from attnfit.data.read import read_table
from tests.data import writers

SMALL = pd.DataFrame({"contrast": [0.5, 1.0], "attention": ["in", "away"], "rate": [3.0, 4.0]})


def values(table, *names):
    return table.frame[list(names)].to_numpy().tolist()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def test_choosing_a_sheet(tmp_path, refusal):
    header, path = ["contrast", "rate"], tmp_path / "a.xlsx"
    workbook(Notes=[["Neuron"]], V4=[header, [1, 2]], MT=[header, [1, 3]]).save(path)
    first = read_table(path)
    assert values(first, "rate") == [[2]] and "'MT'" in first.notices[0]
    assert values(read_table(path, sheet="mt"), "rate") == [[3]]
    assert values(read_table(path, sheet=3), "rate") == [[3]]
    assert "Did you mean 'MT'" in refusal(path, sheet="MTT")


def test_merged_and_percent_cells(tmp_path):
    book = workbook(S=[["neuron", "Contrast (%)", "rate"], ["a", 0.25, 1], [None, 0.5, 2]])
    book["S"].merge_cells("A2:A3")
    book["S"]["B2"].number_format = book["S"]["B3"].number_format = "0%"
    book.save(path := tmp_path / "a.xlsx")
    assert values(read_table(path), "neuron", "contrast") == [["a", 0.25], ["a", 0.5]]


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ("=1+1", "cell B3: a formula was saved without its result"),
        ("#DIV/0!", "sheet 'S', row 3, column 'rate'"),
        (date(2020, 5, 1), "not a finite number"),
    ],
)
def test_cells_that_hold_no_number(cell, words, tmp_path, refusal):
    workbook(S=[["contrast", "rate"], [1, 2], [1, cell]]).save(path := tmp_path / "a.xlsx")
    assert words in refusal(path)


@pytest.mark.parametrize("save", [savemat, writers.save_v73])
def test_a_matlab_workspace(save, tmp_path, refusal):
    path, rates = tmp_path / "a.mat", np.array([1.0, 2, 3])
    save(path, {"FR": rates, "size": 2.0, "neuron": "v4", "image": np.eye(4), "t": np.ones(5)})
    table = read_table(path, columns={"rate": "FR"})
    assert values(table, "neuron", "size", "rate") == [["v4", 2, rate] for rate in rates]
    assert "'image'" in table.notices[0] and "'t'" in table.notices[0]

    save(path, {"a": {"rate": rates}, "b": {"rate": 2 * rates}})
    assert "'b'" in read_table(path).notices[0]
    assert read_table(path, sheet="b").frame["rate"].tolist() == [2, 4, 6]

    save(path, {"rate": np.ones((3, 2)), "contrast": rates})
    assert "'rate' is a 3 × 2 array" in refusal(path)
    save(path, {"rate": rates, "contrast": rates[:2]})
    assert "differ in length" in refusal(path)


def test_attention_in_a_matlab_object_is_not_passed_over(tmp_path, refusal):
    writers.save_v73(path := tmp_path / "new.mat", {"rate": np.ones(6), "attention": np.ones(6)})
    with h5py.File(path, "r+") as file:
        file["attention"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    assert "'attention' is a MATLAB object" in refusal(path)

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    savemat(path := tmp_path / "old.mat", {"rate": np.ones(6)})
    old = path.read_bytes()
    names = b"".join(element(1, name) for name in (b"attention", b"MCOS", b"string"))
    path.write_bytes(old + element(14, element(6, struct.pack("<II", 17, 0)) + names + old[128:]))
    assert "'attention' is a MATLAB object" in refusal(path)


def test_sizes_are_checked_before_unpacking(tmp_path, refusal):
    savemat(path := tmp_path / "old.mat", {})
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(64))
    path.write_bytes(path.read_bytes() + 2 * (struct.pack("<II", 15, len(packed)) + packed))
    assert "over the limit of 4,096 MiB" in refusal(path)

    writers.save_v73(path := tmp_path / "new.mat", {})
    with h5py.File(path, "r+") as file:
        file.create_dataset("rate", (1, 10**10), float, chunks=(1, 1000))
    assert "over the limit" in refusal(path)


BINARY = [writers.workbook, writers.matlab_struct, writers.matlab_73, writers.digitizer_tar]


@pytest.mark.parametrize("write", BINARY)
def test_unpacked_size_is_limited(write, tmp_path, monkeypatch, refusal):
    options = write(SMALL, path := tmp_path / "file")
    monkeypatch.setattr(limits, "MAX_BYTES", 20)
    monkeypatch.setattr(limits, "MAX_FIGURE_BYTES", 20)
    assert "over the limit" in refusal(path, **options)


@pytest.mark.parametrize("write", BINARY)
def test_a_file_that_was_cut_short(write, tmp_path, refusal):
    options = write(SMALL, path := tmp_path / "file")
    path.write_bytes(path.read_bytes()[: min(600, path.stat().st_size - 20)])
    assert "damaged" in refusal(path, **options)


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    pytest.importorskip("pynwb")
    trials = [
        {"start_time": t, "stop_time": t + 2, "onset": onset, "contrast": 0.5, "response": "left"}
        | {"licks": [t]}
        for t, onset in ((0.0, 1.0), (10.0, 11.0), (20.0, np.nan))
    ]
    units = [
        {"id": 7, "spike_times": [1.25, 0.5, 1.0, 1.5, 11.1], "obs_intervals": [[0.0, 30.0]]},
        {"id": 8, "spike_times": [1.1], "obs_intervals": [[0.0, 1.2], [1.2, 5.0]]},
    ]
    writers.save_nwb(path := tmp_path_factory.mktemp("nwb") / "session.nwb", trials, units)
    return path


def test_nwb_windows_and_unobserved_trials(session, refusal):
    whole = values(read_table(session), "neuron", "count", "duration")
    assert whole == [["7", 4, 2], ["7", 1, 2], ["7", 0, 2], ["8", 1, 2]]
    window = read_table(session, window=(0, 0.5), align="onset")
    assert values(window, "neuron", "count", "duration") == [
        ["7", 2, 0.5],
        ["7", 1, 0.5],
        ["8", 1, 0.5],
    ]
    assert "Did you mean 'onset'" in refusal(session, align="onst")


def test_nwb_units_of_good_quality_in_valid_trials(session, tmp_path):
    from pynwb import NWBHDF5IO

    (path := tmp_path / "a.nwb").write_bytes(session.read_bytes())
    with NWBHDF5IO(path, "a") as file:
        recording = file.read()
        recording.units.add_column("quality", "quality", data=["good", "noise"])
        recording.add_invalid_time_interval(11.9, 20.0)  # the third trial only starts at its end
        file.write(recording)
    table = read_table(path, where="quality=good")
    assert values(table, "neuron", "start_time", "count") == [["7", 0, 4], ["7", 20, 0]]


def test_what_nwb_needs(session, tmp_path, monkeypatch, refusal):
    writers.save_nwb(path := tmp_path / "a.nwb", [], [{"spike_times": [1.0]}])
    assert "1 unit but no trials table" in refusal(path)
    monkeypatch.setitem(sys.modules, "pynwb", None)
    assert "needs pynwb" in refusal(session)
    monkeypatch.setattr(limits, "MAX_ROWS", 5)
    assert "over the limit" in refusal(session)


EXPORT = "red,,blue,\nX,Y,X,Y\n-0.3,5,0.2,4\n100.4,20,,\n"


def test_saying_what_series_and_axes_are(text_file, refusal):
    path, axes = text_file("Figure 3\n\n" + EXPORT), ["contrast", "rate"]
    assert "--axes contrast,rate" in refusal(path)
    assert "does not say how its series differ" in refusal(path, axes=axes)
    assert "Did you mean 'blue'" in refusal(path, axes=axes, series={"bleu": {}})
    table = read_table(path, axes=axes, series={"red": {"attention": "in"}, 2: {"attention": 0}})
    assert values(table, "contrast", "attention", "rate") == [[0, 1, 5], [1, 1, 20], [0.002, 0, 4]]
    assert "'blue'" in read_table(path, axes=axes, series={"red": {}}).notices[0]


def test_series_that_describe_themselves(text_file, refusal):
    path = text_file(EXPORT.replace("red", "size=2 attention=in").replace("blue", "size=0.5"))
    table = read_table(path, axes=["contrast", "rate"])
    assert values(table, "size", "attention") == [[2, 1], [2, 1], [0.5, 0]]
    assert "do not line up" in refusal(text_file(EXPORT.replace("red", "a,b")), **writers.AXES)


@pytest.mark.parametrize("text", ["0.25, 3.5\n0.5, 7\n", "0,25; 3,5\n0,5; 7\n", "0.25\t3.5\n.5\t7"])
def test_one_series(text, text_file):
    table = read_table(text_file(text), **writers.AXES)
    assert values(table, "contrast", "rate") == [[0.25, 3.5], [0.5, 7]]


def test_bars(text_file):
    bars = [{"metadata": ["attended"], "value": [9]}, {"metadata": ["ignored"], "value": [6]}]
    project = json.dumps({"datasetColl": [{"name": "bars", "data": bars}]})
    for text in (project, "bars,\nLabel,Y\nattended,9\nignored,6\n", "attended, 9\nignored, 6\n"):
        table = read_table(text_file(text), axes=["attention", "rate"])
        assert values(table, "attention", "rate") == [[1, 9], [0, 6]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"rate": [1]}', "not a WebPlotDigitizer project"),
        ('{"datasetColl": [', "not valid JSON"),
        ('{"datasetColl": []}', "no digitized points"),
        ('{"datasetColl": [{"name": "a", "data": [{"x": 1, "y": 2}]}]}', "Calibrate"),
    ],
)
def test_projects_that_lack_something(text, words, text_file, refusal):
    assert words in refusal(text_file(text, "a.json"), **writers.AXES)
