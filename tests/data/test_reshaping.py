"""Wide sheets, blocks, tests of rows, codes, several files and recipes."""

import json

import openpyxl
import pytest

from attnfit.data import limits
from attnfit.data.read import read_table
from attnfit.errors import InputError

TRIALS = {
    "Cell": ["1.1", "1.10", "1.1", "1.10"],
    "Contrast": [1, 10, 1, 10],
    "att": [1, 2, 2, -1],
    "ok": [True, True, True, False],
    "area": ["V4", "MT", "V1", None],
    "rate": [1, 2, 3, 4],
}
CODES = {"attention": {1: "in", 2: "away", -1: "away"}}


def values(table, *names):
    return table.frame[list(names)].to_numpy().tolist()


@pytest.mark.parametrize(
    "text",
    [
        "contrast,attended,attended_sem,unattended,unattended SE\n0.5,9,2,6,1",
        "contrast,rate_in,rate_away,sem_away,sem_in\n0.5,9,6,1,2",
        "Figure 2\ncontrast,In (Hz),SEM,Out (Hz),SEM\n0.5,9,2,6,1",
        ",attended,,ignored,\ncontrast,mean,sem,mean,sem\n0.5,9,2,6,1",
        "contrast,attended,,ignored,\n,mean,sem,mean,sem\n0.5,9,2,6,1",
        "contrast,in,in sd,in n,out,out sd,out n\n0.5,9,4,4,6,3,9",
        "contrast,n_trials,valid,valid (SD),invalid,invalid (SD)\n0.5,4,9,4,6,2",
    ],
)
def test_errors_beside_their_means(text, text_file):
    table = read_table(text_file(text), wide="attention")
    assert values(table, "contrast", "attention", "rate", "sem") == [[0.5, 1, 9, 2], [0.5, 0, 6, 1]]


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("attention,c5,c50\nattended,1,2", "contrast", [0.05, 0.5]),
        ("5%,50%\n1,2", "contrast", [0.05, 0.5]),
        ("0.1,0.5\n1,2", "contrast", [0.1, 0.5]),
        ("0,1;0,5\n1,0;2,0", "contrast", [0.1, 0.5]),
        ("dir_-45,dir_45\n1,2", "direction", [-45, 45]),
        ("dir-0,dir-45\n1,2", "direction", [0, 45]),
        ("contrast,in,\n1,1,2", "attention", [1, 1]),
        ("size,drug,n_1,n_2\n1,on,1,2", "neuron", ["n_1", "n_2"]),
    ],
)
def test_headers_as_values(text, name, expected, text_file):
    table = read_table(text_file(text), wide=name)
    assert table.frame[name].tolist() == expected and table.frame["rate"].tolist() == [1, 2]


def test_wide_counts_and_time_courses(text_file):
    path = text_file("size,10,30,50\n1,3,4,5\n2,6,7,8")
    assert read_table(path, wide="time").conditions().bin_ms.tolist() == [20] * 6
    assert read_table(path, wide="contrast", fill={"duration": 2}).frame["count"].sum() == 33


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("size,c1,depth\n1,2,3", {"wide": "contrast"}, "--keep 'depth'"),
        ("in_25,in_50,away_25\n1,2,3", {"wide": "contrast"}, "--wide attention,contrast"),
        ("size,a,b\n1,2,3\n2,x,3", {"wide": "neuron"}, "row 3, column 'a': 'x'"),
        ("size,a,b_sem\n1,2,3", {"wide": "neuron"}, "not clear which"),
        ("size,a,a_sd\n1,2,3", {"wide": "neuron"}, "n_trials"),
        ("size,rate\n1,2", {"wide": "neuron"}, "no column of numbers"),
        ("size,rate\n1,2", {"cells": "B9:A1"}, "top left"),
        ("size,rate\n1,2", {"cells": "A1:B9999999999"}, "limits"),
        ("size,rate\n1,2\n2,3\n\nSEM,\n1,0.1\n2,0.2", {}, "--cells A1:B3"),
        ("x\nsize,rate,,size,rate\n1,2,,1,3\n,,,2,4", {}, "--cells A2:B3"),
    ],
)
def test_sheets_that_are_refused(text, options, words, text_file, refusal):
    assert words in refusal(text_file(text), **options)


def test_a_block_ignores_what_lies_round_it(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in (["=1+1"], ["x", "size", "rate", "sem"], [0, 1, 5, 9], [0, 2, 6, 9], [0, 3, "no"]):
        sheet.append(row)
    sheet.column_dimensions["C"].hidden = sheet.row_dimensions[5].hidden = True
    book.save(path := tmp_path / "a.xlsx")
    table = read_table(path, cells="b2:c4")
    assert values(table, "size", "rate") == [[1, 5], [2, 6]] and "sem" not in table.frame
    (notice,) = table.notices
    assert "1 column, read all the same: 'C'" in notice


@pytest.mark.parametrize(
    ("where", "rates"),
    [
        ("ok=1", [1, 2, 3]),
        ("OK == false", [4]),
        ("area=v4,MT", [1, 2]),
        ("area!=V4", [2, 3, 4]),
        ("area=NA", [4]),
        ("neuron=1.10", [2, 4]),
        ("attention=2", [2, 3]),
        ("attention=away", [2, 3, 4]),
        (["rate>1", "rate<=3"], [2, 3]),
    ],
)
def test_where(where, rates):
    assert read_table(TRIALS, where=where, recode=CODES).frame["rate"].tolist() == rates


def test_dropped_rows_still_show_that_contrast_is_in_percent():
    table = read_table(TRIALS, where="contrast=1", recode={"att": {2: "away"}})
    assert values(table, "contrast", "attention") == [[0.01, 1], [0.01, 0]]


def test_codes_are_replaced_all_at_once():
    source = {"size": [1, 2, 3], "rate": [5, -999, 7]}
    table = read_table(source, recode={"size": {1: 3, 3: 1, ...: ...}, "rate": {-999: None}})
    assert values(table, "size", "rate") == [[3, 5], [1, 7]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"recode": {"att": {1: "in", 2: "away"}}}, "leaves over '-1'"),
        ({"recode": {"att": {2: "in", -1: "away"}}}, "leaves over '1'"),
        ({"recode": CODES | {"contrast": {1: 0.5}}}, "leaves over '10'"),
        ({"where": "area=IT"}, "keeps no row. 'area' holds 'V4', 'MT', 'V1'"),
        ({"where": ["ok=0", "area=V4"]}, "with the tests before it"),
        ({"where": "aera=V4"}, "Did you mean 'area'"),
        ({"where": "area>1"}, "'V4' is not a number"),
        ({"where": "1<rate<3"}, "Repeat --where"),
        ({"where": "__import__('os').abort()"}, "write a column"),
        ({"recode": "att:1=in"}, "in the form"),
    ],
)
def test_tests_and_codes_that_are_refused(options, words, refusal):
    assert words in refusal(TRIALS, **options)


@pytest.mark.parametrize(
    ("header", "cells", "stops"),
    [
        ("Cue", ["left", "right"], True),
        ("cue_in_RF", [True, False], True),
        ("trial type", ["valid", "invalid"], True),
        ("fixation", ["valid", "invalid"], False),
        ("cue_onset", [0.3, 0.5], False),
        ("cue", [1, 1], False),
    ],
)
def test_cues_under_other_names(header, cells, stops):
    assert bool(read_table({header: cells, "rate": 1}).doubts) == stops


def test_sessions(text_file, refusal, monkeypatch):
    files = [text_file(f"unit,size,rate\n7,1,{day}", f"day{day}.csv") for day in (10, 2)]
    pattern = files[0].with_name("day*.csv")
    table = read_table(pattern)
    assert values(table, "neuron", "session", "rate") == [
        ["day2/7", "day2", 2],
        ["day10/7", "day10", 10],
    ]
    assert values(read_table(pattern, where="neuron=day2/7"), "rate") == [[2]]
    assert values(read_table(files, per_file="day"), "neuron", "day") == [
        ["7", "day10"],
        ["7", "day2"],
    ]
    assert "given twice" in refusal([files[0], pattern])
    assert "only one of them has 'sem'" in refusal([pattern, text_file("rate,sem\n1,1")])
    monkeypatch.setattr(limits, "MAX_FILES", 1)
    assert "over the limit" in refusal(pattern)


def test_recipes(text_file, refusal, cli):
    data = text_file("C,FR,ok\n0.5,3,1\n1,4,0\n1,5,1")
    recipe = text_file('where = "ok=1"\n[columns]\nrate = "FR"', "lab.toml", "utf-16")
    table = read_table(data, recipe=recipe, columns={"contrast": "C"}, where=["FR>3"])
    assert values(table, "contrast", "rate") == [[1, 5]]
    assert table.reading["options"]["where"] == ["ok=1", "FR>3"]
    assert "Did you mean 'where'" in refusal(data, recipe=text_file('were = "a"', "a.toml"))
    assert "in the form" in refusal(data, recipe=text_file("axes = 3", "a.toml"))
    assert "not a recipe" in refusal(data, recipe=data)
    assert "left alone" in cli("data", data, "--recipe", recipe, "--save-recipe", data).err
    with pytest.raises(InputError, match="already read"):
        read_table(table, where="ok=1")


@pytest.mark.parametrize(
    ("names", "ends", "sem"),
    [
        (["mean", "upper", "lower"], [[0.5, 10], [0.5, 13], [0.5, 9]], 2),
        (["+ SEM", "Value"], [[0.5, 13], [0.5, 10]], 3),
        (["point", "right", "top"], [[0.5, 10], [0.6, 10.01], [0.501, 14]], 4),
    ],
)
def test_digitized_error_bars(names, ends, sem, text_file):
    points = [{"tuple": 0, "group": group, "value": end} for group, end in enumerate(ends)]
    series = {"name": "a", "groupNames": names, "data": [*points[::-1], {"value": [1, 30]}]}
    table = read_table(text_file(json.dumps({"datasetColl": [series]})), axes=["contrast", "rate"])
    assert values(table, "contrast", "rate") == [[0.5, 10], [1, 30]]
    assert table.frame["sem"].fillna(0).tolist() == [sem, 0]
