"""Dates in series, in measurements and in the keys of a problem."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.api.problem import definition_of
from ehdg_codegen.output.checkpoints.fingerprint import fingerprint
from ehdg_codegen.problem.measurements import read_measurements


def problem(time=(), **tables):
    calendar = {"start": datetime.date(2024, 2, 28), "unit": "hours", "end": 1, "steps": 1} | dict(time)
    plain = {
        "mesh": {"box": [[0, 1]], "cells": 2},
        "equation": {"diffusion": 1, "source": "q" if "series" in tables else 1},
        "boundary": {"default": {"flux": 0}},
        "probes": {"p": [0.5]},
        "time": {key: value for key, value in calendar.items() if value is not None},
    }
    return ehdg.Problem(**plain | tables)


def times(series, **time):
    return next(iter(definition_of(problem(time, series={"q": series})).series.values())).times.tolist()


def measured_times(data, **time):
    return read_measurements(data, definition_of(problem({"end": 1000} | time))).times.tolist()


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "q.csv").write_text(text.replace("|", "\n"), "utf-8")
        return tmp_path / "q.csv"

    return save


@pytest.fixture(params=["series", "measurements"])
def row_times(request, saved):
    """The times of rows, separated by |, once they are completed to a series or to a table of measurements."""

    def read(text, **time):
        header, *rows = text.split("|")
        if request.param == "series":
            lines = [f"{header},q", *(f"{row},{n * n}" for n, row in enumerate(rows))]
            return times({"file": saved("|".join(lines))}, **time)
        return measured_times(saved("|".join([f"{header},output,value,sd", *(f"{row},p,1,1" for row in rows)])), **time)

    return read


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


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("date,time|2024-02-28 00:00:00,00:00:00|2024-02-29 00:00:00,18:30:00", 42.5),
        ("time,date|0:00,2/28/2024 12:00:00 AM|18:30,2/29/2024 12:00:00 AM", 42.5),
        ("date,HHMM|2024-02-28,0|2024-02-29,630", 30.5),
        ("date,hhmm|2024-02-28,0|2024-02-29,30", 24.5),
        ("Date,Time|27Feb2024,2400|29Feb2024,0630", 30.5),
        ("Date,Time|27 Feb 24,24:00|29 Feb 24,24:00", 48),
        ("date,time|20240228,000000|20240229,063000", 30.5),
        ("date,hour|2024-02-28,0|2024-02-29,6.5", 30.5),
        ("YYYYMMDD,HH|20240227,24|20240229,1", 25),
        ("Date,Hour (PST)|2/27/2024,2400|2/29/2024,0100", 25),
        ("date,hour,minute|2024-02-28,0,0|2024-02-29,6,30", 30.5),
        ("date,time,half|2024-02-28,12:00,AM|2024-02-29,6:30,PM", 42.5),
        ("date,hour,AM/PM|2024-02-28,12,a.m.|2024-02-29,12,p.m.", 36),
        ("date,half|2024-02-28 12:00,AM|2024-02-29 6:30,PM", 42.5),
        ("date,time|2024-02-28,12 AM|2024-02-29,6pm", 42),
        ("date,heure|28/02/2024,00h00|29/02/2024,06h30", 30.5),
        ("date,sample_time|2024-02-28,0000|2024-02-29,0630", 30.5),
        ("date,t|2024-02-28,00:00|2024-02-29,06:30", 30.5),
        ("date,time|2024-02-28,1899-12-31 00:00:00|2024-02-29,1899-12-31 06:30:00", 30.5),
        ("date,time|2024-02-28,0 days 00:00:00|2024-02-29,0 days 06:30:00", 30.5),
        ("date,sunrise,sunshine hours|2024-02-28,06:51,3|2024-02-29,06:49,4", 24),
        ("date,hour|2024-02-28 00:00,0|2024-02-29 06:30,6", 30.5),
        ("date,time|2024-02-28 00:00,0|2024-02-29 06:30,109800", 30.5),
        ("date,datetime|2024-02-28,2024-02-28 00:00|2024-02-29,2024-02-29 06:30", 30.5),
        ("Year,Month,Day,Hour|2024,2,28,0|2024,3,1,6", 54),
        ("YY,MM,DD,hh,mm|2024,02,28,00,00|2024,03,01,06,30", 54.5),
        ("day,month,year,min,max|28,Feb,2024,3,9|1,Mar,2024,4,8", 48),
        ("y,m,d|2024,2,28|2024,3,1", 48),
        ("year,month,date|2024,2,28|2024,3,1", 48),
        ("t,version,y,m|0,1.2.10,0.5,1|2,1.2.11,0.5,2", 2),
        ("date,time,ampm|2024-02-28,12:00,A|2024-02-29,6:30,P", 42.5),
        ("year,doy,hhmm|2024,59,0|2024,61,630", 54.5),
        (",site|2024-02-28 00:00:00,A|2024-02-29 06:30:00,A", 30.5),
        ("MESS_DATUM|2024022800|2024022906", 30),
        ("TIMESTAMP|202402280000|202402290630", 30.5),
        ("date|20240228T000000Z|20240229T063000Z", 30.5),
        ("date|27FEB2024 2400|29FEB2024:06:30:00", 30.5),
        ("date|Wed Feb 28 00:00:00 2024|Thu Feb 29 06:30:00 2024", 30.5),
        ("date|28th February 2024|2024年3月1日", 48),
        ("date|28.02.24|01.03.24", 48),
        ("date|28-Feb-24|01-Mar-24", 48),
        ("date|2024-02-28 00:00 GMT+1|2024-04-01 00:00 GMT+2", 791),
        ("date|2024-02-28 00:00 CST|2024-04-01 00:00 CDT", 791),
        ("date|2024-02-28 00:00 IST|2024-04-01 00:00 IST", 792),
        ("datetime,tz_cd|2024-02-28 00:00,EST|2024-04-01 00:00,EDT", 791),
        ("date,time,utc_offset|2024-02-28,00:00,1|2024-04-01,00:00,2", 791),
        ("date,zone|2024-02-28,Europe/Berlin|2024-04-01,Europe/Berlin", 791),
        ("date,zone,state|2024-02-28,1,wet|2024-04-01,2,wet", 792),
        ("date,T|2024-02-28,0|2024-02-29,3", 24),
        ("date,t|2024-02-28,3.1|2024-02-29,-0.5", 24),
        ("date,t|2024-02-28,0|2024-02-29,30", 30),
    ],
)
def test_series_and_measurements_read_the_same_times(row_times, text, last):
    assert row_times(text) == [0, last]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,time|2024-02-28,0|2024-02-29,0.25", "whether the column 'time' is the time of day"),
        ("date,time|2024-02-28,6|2024-02-29,18", "whether the column 'time' is the time of day"),
        ("date,obs|2024-02-28,0000|2024-02-29,0600", "whether the column 'obs' is the time of day"),
        ("date,hour|2024-02-28,0.00|2024-02-29,6.45", "decimal hours, or hours and minutes"),
        ("date,hour|2024-02-28,0|2024-02-29,25", "row 2, column 'hour': '25' is not an hour"),
        ("date,time|2024-02-28,00:00|2024-02-29,", "row 2, column 'time': '' is not a time of day"),
        ("date,start_time,end_time|2024-02-28,0:00,1:00|2024-02-29,0:00,1:00", "could both be the time of day"),
        ("date,time|2024-02-28 01:00,06:00|2024-02-29 01:00,06:00", "'time' gives another"),
        ("date,peak|2024-02-28,2024-02-28 06:00|2024-02-29,2024-02-29 07:00", "columns 'date' and 'peak'"),
        ("date,HE|2024-02-27,24|2024-02-29,6", "whether the column 'HE' is the time of day"),
        ("date,minute|2024-02-28,0|2024-02-29,360", "whether the column 'minute' is the time of day"),
        ("date,time,ap|2024-02-28,12:00,A|2024-02-29,6:30,P", "'ap' could mean AM and PM"),
        ("year,month,dom|2024,2,28|2024,3,1", "'dom' could be the day of the month"),
        ("date,half|2024-02-28,AM|2024-02-28,PM", "'half' says AM or PM"),
        ("from,to|2024-02-28,2024-02-29|2024-02-29,2024-03-01", "dates in the columns 'from' and 'to'"),
        ("date,t|2024-02-28,-0.5|2024-02-29,3", "the column t and the dates in 'date' disagree"),
        ("date|24-02-28|24-02-29", "the year could stand first or last"),
        ("date|24/02/28|24/03/01", "the year could stand first or last"),
        ("date|01/02/2024|04/03/2024", 'set time.dates = "day first"'),
        ("date|2024-02-28 00:00 IST|2024-04-01 00:00 GMT", "which time zone 'IST' is"),
        ("date|2024-02-28 00:00Z|2024-04-01 00:00", "some have none"),
        ("date,tz|2024-02-28,Europe/Berlin|2024-10-27 02:30,Europe/Berlin", "skip or repeat"),
    ],
)
def test_what_is_ambiguous_is_refused_in_both(row_times, text, message):
    with pytest.raises(ehdg.InputError, match=message):
        row_times(text)


def test_the_advice_on_the_order_works_in_both(row_times):
    assert row_times("date|24-02-28|24-02-29", dates="year first") == [0, 24]
    assert row_times("date|01/02/2024|01/03/2024", dates="month first", start="01/02/2024") == [0, 24]
    assert row_times("date|95-01-01|95-01-02", start="1995-01-01") == [0, 24]


def test_a_zone_in_a_columns_name_counts(row_times):
    text = '"Date Time, GMT-07:00"|02/27/24 05:00:00 PM|02/28/24 05:00:00 PM'
    assert row_times(text, start="2024-02-28T00:00Z") == [0, 24]


def test_without_a_start_t_must_follow_the_dates(row_times):
    assert row_times("date,t|01/02/2024,0|03/02/2024,2", start=None, unit=None) == [0, 2]
    with pytest.raises(ehdg.InputError, match="t does not follow the dates"):
        row_times("date,t|2024-02-28,0|2024-02-29,3.5", start=None, unit=None)


@pytest.mark.parametrize(
    "text",
    [
        '"TOA5","hut","CR1000","123"|"TIMESTAMP","RECORD","q"|"TS","RN","mm"|"","","Tot"|'
        '"2024-02-28 00:00:00",0,1|"2024-02-29 06:00:00",1,2',
        "#YY  MM DD hh mm q|#yr  mo dy hr mn m|2024 02 28 00 00 1|2024 02 29 06 00 2",
    ],
)
def test_headers_of_several_rows(saved, text):
    assert times({"file": saved(text)}) == [0, 30]


def test_only_a_longer_name_finds_its_column_in_another_case(saved):
    series = {"file": saved("DATE,RAIN,Q|2024-02-28,1,3|2024-02-29,2,4")}
    made = problem(series={"rain": series}, equation={"diffusion": 1, "source": "rain"})
    assert [each.values.tolist() for each in definition_of(made).series.values()] == [[1, 2]]
    with pytest.raises(ehdg.InputError, match="no column 'q'"):
        times(series)


def test_a_file_of_the_usgs(saved):
    text = "# gauge|agency_cd,site_no,datetime,tz_cd,q,q_cd|5s,15s,20d,6s,14n,10s|"
    text += "USGS,0123,2024-11-03 01:00,EDT,5,P|USGS,0123,2024-11-03 01:00,EST,6,A"
    assert times({"file": saved(text.replace(",", "\t"))}, start="2024-11-03T05:00Z") == [0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,station,q|2024-02-28,A,1|2024-02-28,B,9|2024-02-29,A,1|2024-02-29,B,9", "'station' shows"),
        ("date,site_no,q|2024-02-28,1,1|2024-02-29,2,9|2024-03-01,1,1|2024-03-02,2,9", "'site_no' shows"),
        ("t,well,q|0,A,1|2,A,1|0,B,9|2,B,9", "'well' shows"),
        ("t,where,q|0,A,1|0,B,9|2,A,1|2,B,9", "differ in the column 'where'"),
        ("date,depth,q|2024-02-28,1,1|2024-02-28,2,9|2024-02-29,1,1|2024-02-29,2,9", "differ in the column 'depth'"),
        ("date,id,q|2024-02-28,1,1|2024-02-28,2,9|2024-02-29,1,9|2024-02-29,2,3", "differ in the column 'id'"),
        ("date,q|2024-02-28,1|2024-02-28,2|2024-02-29,3|2024-02-29,4", "several readings a day"),
        ("date,q|2024-02-28,0|2024-10-27 01:00,1|2024-10-27 02:00,2|2024-10-27 02:00,3", "summer time"),
        ("date,q|2024-02-28,1|2024-03-02,2|2024-03-01,3", "2024-03-01 00:00:00 follows 2024-03-02"),
    ],
)
def test_repeated_times_that_are_no_jumps(saved, text, message):
    with pytest.raises(ehdg.InputError, match=message):
        times({"file": saved(text)})


def test_dated_jumps_stay_jumps(saved):
    text = "date,note,q|2024-02-28,off,0|2024-02-29,off,0|2024-02-29,on,5|2024-03-01,on,5|2024-03-01,off,0"
    assert times({"file": saved(text)}) == [0, 24, 24, 48, 48]


@pytest.mark.parametrize(
    "value",
    [
        "2024-03-01", "2024/3/1", "1 March 2024", "20240301", "2024-03", "29.02.2024 24:00", "20240301T000000Z",
        datetime.date(2024, 3, 1), datetime.datetime(2024, 3, 1), pd.Timestamp("2024-03-01", tz="Asia/Tokyo"),
        *(np.datetime64("2024-03-01").astype(f"datetime64[{unit}]") for unit in ("M", "D", "h", "m", "ns")),
        datetime.timedelta(2), np.timedelta64(2 * 86400 * 10**9, "ns"), pd.Timedelta("2D"),
        "96/2", "120/2.5", "2000 - 1940 - 12",
    ],
)  # fmt: skip
def test_every_key_that_is_a_time_takes_dates(value):
    assert definition_of(problem({"end": value})).time.end == 48
    assert times({"t": [0, value], "values": [1, 2]}) == [0, 48]
    found = definition_of(
        problem(
            {"end": None, "steps": None, "times": [1, value, 50]},
            output={"times": [value]},
            quantities={"then": {"of": "p", "at": value}},
        )
    )
    assert (found.time.at(2), found.output.times, found.over_time[0].number) == (48, (48,), 48)


@pytest.mark.parametrize(
    ("time", "tables", "message"),
    [
        ({"end": "2024-03-01", "start": None}, {}, "time.end: .* dates need time.start"),
        ({"end": "2024-02-30"}, {}, "'2024-02-30' is not a date"),
        ({"end": "2024-03-01+1"}, {}, "looks like a date"),
        ({"end": "1/3/2024"}, {}, "could be swapped"),
        ({"end": "12/25/24"}, {}, "could be a date or a number"),
        ({"end": 20240301}, {}, "could be a date or a number"),
        ({"end": "2024-02-01"}, {}, "must lie after time.start"),
        ({"end": np.timedelta64(1, "M")}, {}, "fixed length"),
        ({"start": "24-02-28"}, {}, "the year could stand first or last"),
        ({}, {"constants": {"opening": "2024-03-01"}}, "looks like a date"),
        ({}, {"members": {"opening": ["01/03/24"]}}, "looks like a date"),
        ({}, {"equation": {"diffusion": 1, "source": "where(t > 2024-3-1, 1, 0)"}}, "looks like a date"),
        ({"end": "2024-03-01T00:00Z"}, {"output": {"times": ["2024-02-29T00:00+01:00"]}}, "time.start has no zone"),
    ],
)
def test_a_date_is_never_worked_out(time, tables, message):
    with pytest.raises(ehdg.InputError, match=message):
        problem(time, **tables)


@pytest.mark.parametrize(
    ("text", "value"), [("1/24/60", 1 / 1440), ("1/24/3600", 1 / 86400), ("2000/60/60", 5 / 9), ("10-2-3", 5)]
)
def test_arithmetic_is_no_date(text, value):
    assert definition_of(problem({"end": text, "start": None})).time.end == pytest.approx(value, rel=1e-15)


def test_measurements_from_python():
    seen = {"output": ["p", "p"], "value": [1, 2], "sd": 0.1}
    dates = pd.to_datetime(["2024-02-28 06:00", "2024-02-29 18:00"])
    for columns in (
        {"t": dates},
        {"t": dates - pd.Timestamp("2024-02-28")},
        {"when": dates.to_numpy().astype("datetime64[h]")},
        {"date": dates.tz_localize("Europe/Berlin")},
        {"date": list(dates.date), "time": list(dates.time)},
        {"date": dates.normalize(), "time": dates - dates.normalize()},
        {"year": 2024, "month": 2, "day": [28, 29], "hour": [6.0, 18.0]},
    ):
        assert measured_times(seen | columns) == measured_times(pd.DataFrame(seen | columns)) == [6, 42]
    assert measured_times(pd.DataFrame(seen, index=dates)) == [6, 42]
    with pytest.raises(ehdg.InputError, match="'NaT' is not a date"):
        measured_times(seen | {"date": pd.to_datetime(["2024-02-28", None])})


def test_a_checkpoint_does_not_serve_another_start():
    one, other = (problem({"end": "2024-03-01", "start": start}) for start in ("2024-02-01", "2024-02-02"))
    assert fingerprint(definition_of(one)) != fingerprint(definition_of(other))


def test_dates_in_keys_survive_the_choice_of_steps_and_are_recorded(tmp_path):
    time = {"end": np.datetime64("2024-03-01T00"), "steps": None, "dates": "day first"}
    quantities = {"then": {"of": "p", "at": "01/03/2024"}}
    output = {"times": pd.to_datetime(["2024-02-29"]).as_unit("ns")}
    result = ehdg.solve(problem(time, quantities=quantities, output=output, method={"accuracy": 0.01}), out=tmp_path)
    assert result.outputs["then"] == pytest.approx([48])
    recorded = [json.loads(path.read_text("utf-8")) for path in tmp_path.glob("*.json")]
    assert "2024-02-29" in str(recorded)
