"""Annuli, and telling a table of time courses from one with timestamps."""

import jax
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from attnfit.data.conditions import Conditions, varying_aspects
from attnfit.data.read import read_table
from attnfit.errors import InputError


def psth(times=(-10, 10, 30, 50), header="time", **more):
    rows = [{"contrast": c, header: t, "rate": 5.0} for c in (0.2, 1) for t in times]
    return pd.DataFrame(rows).assign(**more)


def test_annuli():
    table = read_table({"size": 3, "size2": 4, "Inner size 2": [None, 2], "rate": 1})
    assert table.conditions().inner_size.tolist() == [[0, 0], [0, 2]]
    assert {"inner_size", "inner_size2"} < set(table.condition_columns)
    assert "inner_size" in varying_aspects(table.conditions())
    assert_frame_equal(read_table(table.frame).frame, table.frame)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({"size": [2, 2], "inner_size": [1, 3]}, "row 2, column 'inner_size': '3' makes the hole"),
        ({"inner_size": [2]}, "which is 1 as the table has none"),
        ({"inner_size": [-1]}, "negative"),
        (psth(stimulus_ms=0), "how long a stimulus is on"),
        (psth(bin_ms=-5), "not a bin's width"),
    ],
)
def test_refusals(source, words, refusal):
    assert words in refusal(source)


def test_conditions_built_as_released_are_discs_without_time():
    given = read_table({"size": [1, 2]}).conditions()
    fields = list(vars(given).values())[:10]
    built = Conditions(*fields)
    assert built.inner_size.tolist() == [[0], [0]] and built.time is None
    assert varying_aspects(built) == {"size"} and built[0].inner_size.shape == (1,)
    assert jax.eval_shape(lambda f: Conditions(*f).inner_size, fields).shape == (2, 1)


def test_time_courses():
    table = read_table(psth())
    conditions = table.conditions()
    assert table.is_time_course and "time courses: bins of 20 ms" in table.notices[0]
    assert conditions.time.tolist() == [-10, 10, 30, 50] * 2
    assert set(conditions.bin_ms) == {20} and set(conditions.stimulus_ms) == {60}
    assert "time" in varying_aspects(conditions) and "time" not in table.series_columns
    assert_frame_equal(read_table(table.frame).frame, table.frame)
    seconds = read_table(psth((-0.01, 0.01, 0.03, 0.05), "Time (s)"))
    assert_frame_equal(seconds.frame, table.frame)
    said = read_table(psth((-0.01, 0.01, 0.03, 0.05)), columns={"time_s": "time"})
    assert_frame_equal(said.frame, table.frame)


def test_bins_that_are_missing_or_hold_counts():
    assert set(read_table(psth((10, 30, 50, 70, 130))).frame["bin_ms"]) == {20}
    counts = psth().rename(columns={"rate": "count"})
    assert set(read_table(counts).frame["duration"]) == {0.02}
    assert set(read_table(counts.assign(duration=0.01)).frame["bin_ms"]) == {10}
    assert read_table({"time": [0, 50, 60, 200]}).is_time_course


@pytest.mark.parametrize(
    "time",
    [
        np.arange(24) * 2.5,
        np.arange(24) * 1500,
        np.arange(24) % 12 * 30,
        1.7e9 + np.arange(24) // 4,
        np.arange(24) // 4,
        np.repeat([31.2, 95.0, 270.9, 300.1, 420.0, 777.7], 4),
        [f"12:{minute:02}" for minute in range(24)],
        [None, *range(23)],
    ],
)
def test_timestamps_stay_an_ordinary_column(time):
    table = read_table({"contrast": [0, 0.1, 0.5, 1] * 6, "time": time, "rate": range(24)})
    assert not table.is_time_course and table.conditions().time is None
    assert table.notices == ("Kept, but not read by the built-in models: 'time'.",)


@pytest.mark.parametrize("header", ["time", "Time (s)", "time_s"])
def test_a_model_that_reads_time_itself_gets_the_ordinary_table(header):
    source = psth((0.1, 0.2, 0.3), header)
    table = read_table(source)
    ordinary = table.for_columns([header])
    assert_frame_equal(ordinary.frame, read_table(source, keep=[header]).frame, check_like=True)
    assert table.is_time_course and not ordinary.is_time_course and not ordinary.notices
    conditions = table.conditions([header])
    assert conditions.time is None and conditions.extra[header].tolist() == [0.1, 0.2, 0.3] * 2


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (psth((0.01, 0.03, 0.05)), "look like seconds"),
        (psth((-50, -30, -10)), "before the stimulus comes on"),
        (psth(time=[10, 30, 50, "7O", 10, 30, 50, 70]), "'7O' is not a finite number"),
        (psth(bin_ms=50), "the bins at -10 and 10 ms overlap"),
        (psth((10, 30, 35, 50, 70, 90, 110, 130, 150, 170)), "the bins at 30 and 35 ms overlap"),
        (psth(duration=0.1).rename(columns={"rate": "count"}), "overlap, being 100 ms wide"),
    ],
)
def test_bins_that_cannot_be_used(source, words, cli):
    with pytest.raises(InputError, match=words):
        read_table(source).conditions()
    source.to_csv("bins.csv", index=False)
    run = cli("data", "bins.csv")
    assert run.code == 2 and words in run.err and "--keep" in run.err
