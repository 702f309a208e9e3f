"""Delimited text as people save it."""

import pytest
from pandas.testing import assert_frame_equal

from attnfit.data import limits
from attnfit.data.read import read_table

CLEAN = "neuron,contrast,attention,rate,sem\né1,0.25,in,-1.5,\né1,0.5,away,12.125,0.5\n"
HEADER, FIRST, SECOND = CLEAN.splitlines()
EXPECTED = {
    "neuron": "é1",
    "contrast": [0.25, 0.5],
    "attention": [1, 0],
    "rate": [-1.5, 12.125],
    "sem": [None, 0.5],
}
SAVED = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "padded": CLEAN.replace(",", " , "),
    "title": "Contrast, attention\nNeuron,12\n\n" + CLEAN,
    "empty rows": f"\n{HEADER}\n\n{FIRST}\n,,,,\n{SECOND}\n\n",
    "comments": f"# first block\n{HEADER}\n{FIRST}\n# second block\n{SECOND}\nSource: us\n",
    "total": CLEAN + "Total,0.75,,10.625,0.5\n",
    "joined files": f"{HEADER}\n{FIRST}\n{HEADER}\n{SECOND}\n",
    "trailing separators": f"{HEADER}\n{FIRST},\n{SECOND},\n",
    "short row": f"{HEADER}\n{FIRST[:-1]}\n{SECOND}\n",
    "pandas index": f",{HEADER}\n0,{FIRST}\n1,{SECOND}\n",
    "R write.csv": f'"",{HEADER}\n"1",{FIRST}NA\n"2",{SECOND}\n',
    "R write.table": f'{HEADER}\n"1",{FIRST}NA\n"2",{SECOND}\n'.replace(",", " "),
    "numpy": f"# {HEADER}\n{FIRST}nan\n{SECOND}\n".replace(",", "  "),
    "capitals": CLEAN.upper().replace("É", "é"),
    "percent": CLEAN.replace("0.25", "25%").replace("0.5,away", "50%,away"),
    "minus sign": CLEAN.replace("-", "−"),
    "row of units": f"{HEADER}\n,%,,spikes/s,\né1,25,in,-1.5,\né1,50,away,12.125,0.5\n",
    "wrapped header": CLEAN.replace("rate", '"Firing rate\n(spikes/s)"'),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(form, text_file):
    table = read_table(text_file(SAVED[form]))
    assert_frame_equal(table.frame, read_table(EXPECTED).frame)
    assert not table.empty_neurons


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding, text_file):
    table = read_table(text_file(CLEAN, encoding=encoding))
    assert_frame_equal(table.frame, read_table(EXPECTED).frame)
    assert any("--encoding" in notice for notice in table.notices) == (encoding == "cp1252")


def test_one_neuron_is_not_split_by_its_spelling(text_file, refusal):
    for names in (["a b", "a\u00a0b ", "a b"], ["é", "e\u0301"], ["1", "1.0"]):
        assert read_table({"neuron": names, "rate": 1}).frame["neuron"].nunique() == 1
    path = text_file("neuron,rate\né,1\n")
    path.write_bytes(path.read_bytes() + "é,2\n".encode("cp1252"))
    assert "Save it as UTF-8" in refusal(path)


def test_a_stated_code_page(text_file, refusal):
    path = text_file("neuron,rate\nнейрон,1\n", encoding="cp1251")
    assert read_table(path, encoding="cp1251").frame["neuron"][0] == "нейрон"
    assert "--encoding" in read_table(path).notices[0]
    assert "not valid utf-8" in refusal(path, encoding="utf-8")
    assert "not a text encoding" in refusal(path, encoding="zip")


@pytest.mark.parametrize(
    ("text", "decimal", "rate"),
    [
        ("contrast;rate\n1;1,234\n", ",", 1.234),
        ("contrast;rate\n1;1,234\n", ".", 1234),
        ("contrast;rate\n0,5;1.234\n", ",", 1234),
        ('contrast,rate\n0.5,"1,234"\n', ".", 1234),
    ],
)
def test_an_ambiguous_number_needs_the_decimal_mark(text, decimal, rate, text_file, refusal):
    assert "row 2, column 'rate'" in refusal(path := text_file(text))
    assert read_table(path, decimal=decimal).frame["rate"][0] == rate


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Title\n\ncontrast,rate\n1,2\n\n1,x\n", "table.csv, row 6, column 'rate': 'x'"),
        ("contrast,rate\n1,5,12\n2,5,12\n", "row 2: 3 cells, but the header has 2"),
        ("contrast,rate\n" + "1,2\n" * 900 + "0,5,12\n", "row 902: 3 cells"),
        ("contrast rate sem\n1 2 3\n1 2 3\n1 3\n", "row 4: fewer cells"),
        ('contrast,rate\n1,"2\n1,3\n', "row 2: a quotation mark"),
        ("contrast,rate,rate\n1,2,3\n", "two columns called 'rate'"),
        ("contrast,rate\n", "no rows"),
        ("\n \n", "is empty"),
        ("a,b,c\n1,2,3\n", "It has 'a', 'b', 'c'"),
        ("1,2,3\n4,5,6\n", "no column with a standard name"),
        ("\x80\x04\x95\0\0\0 a pickle", "format that attnfit does not read"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, words, text_file, refusal):
    assert words in refusal(text_file(text))


def test_headers_that_only_the_user_knows(text_file):
    table = read_table(text_file("Title\nC;FR\n0,5;3\n"), columns={"contrast": "C", "rate": "FR"})
    assert table.frame[["contrast", "rate"]].to_numpy().tolist() == [[0.5, 3]]


def test_odd_cells_far_down_a_long_file(text_file):
    table = read_table(text_file("contrast;rate\n" + "0,5;1,234\n" * 300_000 + "50%;−2,5\n"))
    assert table.frame["rate"].value_counts().to_dict() == {1.234: 300_000, -2.5: 1}
    assert set(table.frame["contrast"]) == {0.5}


def test_an_option_for_another_format_is_reported(text_file):
    assert "--window does not apply" in read_table(text_file(CLEAN), window=(0, 1)).notices[0]


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_BYTES", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(limit, monkeypatch, text_file, refusal):
    monkeypatch.setattr(limits, limit, 1)
    assert "over the limit" in refusal(text_file(CLEAN))


def test_a_missing_file_suggests_the_nearest(text_file, refusal):
    path = text_file(CLEAN, "cells.csv")
    assert f"Did you mean '{path}'" in refusal(path.with_name("cell.csv"))
    assert "Did you mean 'williford2006'" in refusal("willford2006")
    assert "a folder" in refusal(path.parent)
