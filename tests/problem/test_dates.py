"""Series with dates."""

import datetime

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.api.problem import definition_of


def times(series, **time):
    made = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 2},
        equation={"diffusion": 1, "source": "q"},
        boundary={"default": {"flux": 0}},
        series={"q": series},
        time={"start": datetime.date(2024, 2, 28), "unit": "hours", "end": 1, "steps": 1} | time,
    )
    return next(iter(definition_of(made).series.values())).times.tolist()


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("date,q\n2024-02-28,1\n2024-03-01T06:30:00.000,2", 54.5),
        ("Datum;q\n28.02.2024 00:00;1,5\n01.03.2024 06:30;2", 54.5),
        ("when,q\n2/28/24 12:00 AM,1\n3/1/24 6:30 PM,2", 66.5),
        ("t\tq\n28-Feb-2024\t1\n1 March 2024\t2", 48),
        ('date,q\n"Feb 28, 2024",1\n"Mar 1, 2024",2', 48),
        ("date time q\n2024/02/28 00:00 1\n2024/02/28 24:00 2", 24),
        ("date,q\n20240228,1\n20240301,2", 48),
        ("date,q\n2024-03-01,2\n2024-02-28,1", 48),
        ("date,q\n2024-02-28T00:00+01:00,1\n2024-04-01T00:00+02:00,2", 791),
    ],
)
def test_dates_as_they_are_written(tmp_path, text, last):
    (tmp_path / "q.csv").write_text(text)
    assert times({"file": tmp_path / "q.csv"}) == [0, last]


def test_a_swap_of_day_and_month_is_asked_about(tmp_path):
    (tmp_path / "q.csv").write_text("date,q\n01/02/2024,1\n04/03/2024,2")
    with pytest.raises(ehdg.InputError, match="could be swapped"):
        times({"file": tmp_path / "q.csv"})
    assert times({"file": tmp_path / "q.csv", "dates": "day first"}, unit="days") == [-27, 5]
    assert times({"file": tmp_path / "q.csv", "dates": "month first"}, unit="days") == [-57, 35]


def test_dates_from_python():
    stamps = np.array(["2024-02-28", "2024-02-29T12"], "datetime64[ns]")
    assert times({"t": stamps, "values": [1, 2]}) == [0, 36]


def test_a_date_that_does_not_exist_is_named(tmp_path):
    (tmp_path / "q.csv").write_text("date,q\n2024-02-28,1\n2024-02-29,1\n2024-02-30,2")
    with pytest.raises(ehdg.InputError, match="'2024-02-30' is not a date"):
        times({"file": tmp_path / "q.csv"})


def test_a_count_of_days_is_not_guessed_at(tmp_path):
    (tmp_path / "q.csv").write_text("Date,q\n45350,1\n45352.5,2")
    with pytest.raises(ehdg.InputError, match="'Date' holds plain numbers"):
        times({"file": tmp_path / "q.csv"})
