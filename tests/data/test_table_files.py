"""Records, as spreadsheets and loggers save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cdmsgfem as cd
from cdmsgfem.data.records import text
from cdmsgfem.data.table import check_calendars


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "record.csv"

    def rows(content, column=None, **keywords):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = cd.Table.read(path, column, **keywords)
        return table.times.tolist(), table.values.tolist()

    return rows


@given(
    rows=st.dictionaries(st.integers(-99, 99), st.floats(-1e20, 1e20), min_size=1, max_size=6),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["2024 survey, well 7"], ["# Brunnen Süd", "", 'a 2" pipe']]),
    header=st.booleans(),
    quote=st.sampled_from(["", '"']),
)
def test_any_style_gives_the_same_rows(read, rows, style, encoding, newline, title, header, quote):
    (separator, mark), times = style, [k / 4 for k in sorted(rows)]
    values = [rows[k] for k in sorted(rows)]
    cells = [[f"{t:.2f}", repr(v)] for t, v in zip(times, values, strict=True)]
    lines = [
        separator.join(quote + cell.replace(".", mark) + quote for cell in row)
        for row in [["t", "µg/L"]] * header + cells
    ]
    assert read(newline.join(title + lines).encode(encoding), gaps="keep") == (times, values)


@pytest.mark.parametrize(
    ("content", "times", "values"),
    [
        ("sep=;\nWell 7;;\n;;\nt;c;\n0;1,5;\n;;\n2;−3;\nEND OF DATA", [0, 2], [1.5, -3]),
        (",t,c\n,0,1\n# cleaned, 3\n,1,2D-1\n\x1a", [0, 1], [1, 0.2]),
        ("Serial,1234\nt,101\n0,1\n", [0], [1]),
        ('t,c\n0,"1,5"\n1,"2,25"', [0, 1], [1.5, 2.25]),
        ('t,c\n0,"1,234.5"\n1,"2,000"', [0, 1], [1234.5, 2000]),
        ("0;1.234,5\n1;1 000", [0, 1], [1234.5, 1000]),
        ("time (d)   c (mg/L)\n  0     1.234\n 10\t2", [0, 10], [1.234, 2]),
        ("2024-02-28,1\n2024-03-01T06:00,2", [0, 2.25], [1, 2]),
        ("date c\n2024-02-28 12:00 1\n2024-02-28 24:00 2", [0, 0.5], [1, 2]),
        ("date;time;c\n12.01.2024;6:00;1\n13.01.2024;18:00;2", [0, 1.5], [1, 2]),
        ("1/12/2024 12:00 AM,1\n1/13/2024 6:00 PM,2", [0, 1.75], [1, 2]),
        ("2024-03-31T00:00+01:00,1\n2024-03-31T13:00+02:00,2", [0, 0.5], [1, 2]),
        ("31-Jan-2024,1\n2024/2/2,2\n2024-03,3", [0, 2, 30], [1, 2, 3]),
        ("31 Jan 2024 6:00 PM 1\n1 February 2024 12:00 AM 2", [0, 0.25], [1, 2]),
        ("2024-01-01T00:00-03:30,1\n2024-01-01T09:30Z,2", [0, 0.25], [1, 2]),
        ("t,c\n20240131,1\n20240201,2", [0, 1], [1, 2]),
        ("2024013118 1\n2024020100 2", [0, 0.25], [1, 2]),
        (",date,c\n0,2024-01-01,5\n1,2024-01-08,6", [0, 7], [5, 6]),
        ('"","time","c"\n"1",0,5\n"2",7,6', [0, 7], [5, 6]),
        (",x,c\n0,0,5\n1,7,6", [0, 7], [5, 6]),
        ("station,x,c\n260,0,5\n260,7,6", [0, 7], [5, 6]),
        ("c,time (d)\n5,0\n6,7", [0, 7], [5, 6]),
        ("# Well 7, time series\n0,5\n7,6", [0, 7], [5, 6]),
        ("t,c,remark\nd,mg/L,\n0,5,ok\n7,6,ok\nTotal,11,\n\nExported on 2 May", [0, 7], [5, 6]),
        ('t,"c\n(mg/L)",remark\n0,5,ok\n7,6,"two\nlines"', [0, 7], [5, 6]),
        ("Start,2024-01-01,7\nStop,2024-01-02,7\nt,c\n0,5\n7,6", [0, 7], [5, 6]),
        ("Codes\n1 1 cm\n500 500 cm\n998 998 cm\n\nt,c\n0,5\n7,6", [0, 7], [5, 6]),
        ("date,time,c\n2024-01-01,0600,5\n2024-01-02,1800,6", [0, 1.5], [5, 6]),
        ("date,h\n2024-01-01,6\n2024-01-02,18", [0, 1], [6, 18]),
        ("Date,Site,Time,c\n2024-01-01,A,06:00,5\n2024-01-02,A,18:00,6", [0, 1.5], [5, 6]),
        (",0\n0,5.0\n10,6.0", [0, 10], [5, 6]),
        ("0,1\n10,0.5", [0, 10], [1, 0.5]),
        ("t,q\n0,-999\n1,-1000", [0, 1], [-999, -1000]),
    ],
)
def test_what_people_save(read, content, times, values):
    assert read(content) == (times, values)


USGS = """# Discharge at a made-up gauge
#    TS   parameter
#    17   00060     Discharge, cubic feet per second
agency_cd\tsite_no\tdatetime\ttz_cd\t17_00060\t17_00060_cd
5s\t15s\t20d\t6s\t14n\t10s
USGS\t01234567\t2023-11-05 00:30\tEDT\t4.5\tA
USGS\t01234567\t2023-11-05 01:00\tEDT\tIce\tP
USGS\t01234567\t2023-11-05 01:30\tEDT\t5\tA
USGS\t01234567\t2023-11-05 01:30\tEST\t6\tA:e
"""
KNMI = """Made up on 2024-03-01, for 1 station
STN   LON(east)  LAT(north)  NAME
123   5.180      52.100      Ergens
RH  = Precipitation (in 0.1 mm) (-1 for <0.05 mm)

# STN,YYYYMMDD,   HH,    T,   RH

  123,20240131,   23,   52,  4.5
  123,20240131,   24,     ,    5
  123,20240201,    1,   47,    6
"""
SOLINST = """Serial_number:
1234567
Location:
Well 7
LEVEL
UNIT: m
Offset: 0.000000 m
TEMPERATURE
UNIT: °C
Date,Time,ms,LEVEL,TEMPERATURE
1/31/2024,11:00:00 pm,0,4.500,9.100
1/31/2024,11:59:59 pm,1000,5.000,9.100
2/1/2024,01:00:00 am,0,6.000,9.200
END OF DATA FILE OF DATALOGGER FOR WINDOWS
"""
HOBO = """"Plot Title: Well 7"
"#","Date Time, GMT-07:00","Temp, °F (LGR S/N: 1)","Stopped (LGR S/N: 1)"
1,12/31/23 11:00:00 PM,4.500,
2,01/01/24 12:00:00 AM,5.000
3,01/01/24 01:00:00 AM,6.000,
4,01/01/24 01:02:17 AM,,Logged
"""


@pytest.mark.parametrize(
    ("content", "column"),
    [(USGS, None), (KNMI, "RH"), (SOLINST, "level"), (HOBO, "Temp, °F (LGR S/N: 1)")],
    ids=["USGS", "KNMI", "Solinst", "HOBO"],
)
def test_records_of_agencies_and_loggers(read, content, column):
    found = read(content.encode("cp1252"), column, unit="h", gaps="skip")
    assert found == ([0, 1, 2], [4.5, 5, 6])


@pytest.mark.parametrize(
    ("content", "start", "hours"),
    [
        (USGS, "2023-11-05T00:00Z", [4.5, 5.5, 6.5]),
        (USGS.replace("\tE", "\tC"), "2023-11-05T00:00Z", [5.5, 6.5, 7.5]),
        (USGS, "2023-11-05", [0.5, 1.5, 2.5]),
        (HOBO, "2024-01-01T00:00Z", [6, 7, 8]),
        ("date,time_utc,c\n2024-01-01,06:00,1", "2024-01-01T00:00+01:00", [7]),
        ("date,c,time zone\n2024-01-01 06:00,1,-03:30", "2024-01-01T00:00Z", [9.5]),
        ("date,site,c\n2024-01-01 06:00,WEST,1", "2024-01-01T00:00Z", [6]),
    ],
    ids=range(7),
)
def test_a_stated_time_zone_counts(read, content, start, hours):
    column = 1 if content == HOBO else None
    assert read(content, column, start=start, unit="h", gaps="skip")[0] == hours


def test_a_zone_of_unknown_offset_meets_no_other(tmp_path):
    def dated(zone, **keywords):
        (tmp_path / "c.csv").write_text(f"Date ({zone}),c\n2024-01-01 06:00,1")
        return cd.Table.read(tmp_path / "c.csv", **keywords)

    check_calendars([dated("CST"), dated("CST"), dated("local")])
    for other in "UTC", "IST", "UTC+5.5":
        with pytest.raises(cd.InputError, match="CST, a zone of unknown offset"):
            check_calendars([dated("CST"), dated(other)])
    with pytest.raises(cd.InputError, match="'CST', whose offset"):
        dated("CST", start="2024-01-01T00:00Z")


@pytest.mark.parametrize(
    ("content", "keywords", "times"),
    [
        ("2024-01-02,1\n2024-01-03,2", {"start": "2024-01-01 12:00", "unit": "min"}, [720, 2160]),
        ("2024-01-02T01:00+01:00,1\n2024-01-03T00:00Z,2", {"start": "2024-01-01T00:00Z"}, [1, 2]),
        ("2024-01-01,-999\n2024-01-02,1\n2024-01-03,\n2024-01-04,2", {"gaps": "skip"}, [1, 3]),
        ("01/02/24,1\n02/02/24,2", {"date_order": "dmy"}, [0, 1]),
        ("01/02/24,1\n02/02/24,2", {"date_order": "mdy"}, [0, 31]),
        ("date,age,c\n2024-01-01,5,1\n2024-01-02,9,2", {"time": "age", "column": "c"}, [5, 9]),
        ("date,c,peak\n2024-01-01,1,6:00\n2024-01-02,2,9:00", {"time": 1, "column": 1}, [0, 1]),
        ("date,c\n45296,1\n45297,2", {"time": 1}, [45296, 45297]),
    ],
)
def test_keywords(read, content, keywords, times):
    assert read(content, **keywords) == (times, [1, 2])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("name", ["°C", "µg/L", "Süd", "débit m³", "‰ é", "Température (°C)"])
def test_a_short_file_keeps_its_accents(read, name, encoding):
    for rows in "0;1;2", "0;1;2\n":  # of an even and an odd length
        assert read(f"t;a;{name}\n{rows}".encode(encoding), name) == ([0], [2])


@pytest.mark.parametrize("column", ["Nitrate", " nitrate", "mg/L", 2, "2", np.int64(2)])
def test_a_column_by_name_or_number(read, column):
    content = "logger,7\nt,level,Nitrate,note\nd,m,mg/L,\n0,,1,dry\n1,5,2\n"
    assert read(content, column) == ([0, 1], [1, 2])


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        ("t,c\n0,1\n\n1,\n2,3", None, "line 4: the value is missing"),
        ("t,c\n0,NaN\n1,2", None, "line 2: the value is missing"),
        ("t,c\n,1\n1,2", None, "line 2: the time is missing"),
        ("t,c\nstart,1\n1,2", None, "line 2: the time is missing, or is not a number"),
        ("ca. 0,1\n1,2", None, "line 1: the time 'ca. 0' is not a number"),
        ("t,c\n0,1\n#DIV/0!,2\n2,3", None, "line 3: the time is missing"),
        ("t,c\n0,1\n1", None, "line 3: the value is missing"),
        ("t a b\n0 1 2\n1 2", "a", "line 3: a cell is missing"),
        ("t,c\n0,1\n1,<0.01", None, "line 3: the value '<0.01' is not a number"),
        ("t,c\n0,1\n1,1e999", None, "line 3: the value 1e999 is out of range"),
        ("t,c\n0,1\n2,1\n1,1", None, "line 4: the time 1 is out of order"),
        ("t,c\n0,1\n0,2", None, "line 3: the time 0 is out of order"),
        ("t,c\n0,1\n1,2,5", None, "line 3: '1,2,5' has more cells"),
        ('t,c,note\n0,1,"open\n1,2,', "c", "line 2: its quotation"),
        ("0;1,5\n1;2.5", None, "line 2: other numbers have the decimal mark ','"),
        ("0;500\n1;1.234", None, "line 2: 1.234 is ambiguous"),
        ("t,c\n01/02/2024,1\n02/02/2024,1", None, "line 2: the date 01/02/2024 is ambiguous"),
        ("t,c\n13/02/24,1", None, 'line 2: the date 13/02/24 is ambiguous. Give date_order="dmy"'),
        ("t,c\n20240131,1\n20240231,1", None, "line 3: '20240231' is no date"),
        ("t,c\n202412,1\n202501,1", None, "line 2: the date 202412 is a plain number"),
        ("date,c\n45296,1\n45297,1", None, "line 2: the date 45296 is a plain number"),
        ("t,c\n23:00,1\n23:30,1", None, "line 2: '23:00' is no date"),
        ("t,c\n0,5\n1,-9999\n2,-9998", None, "line 3: -9999 is a usual code for a gap"),
        ("t,c\n0,1\nrestart\n1,2\n2,3", None, "line 3: the time is missing"),
        ("2024-01-30,1\n2024-01-31,1\n2024-O2-01,1", None, "line 3: '2024-O2-01' is no date"),
        ('t,c,note\n0,1,"\n1,2,"\n2,3,', "c", "line 2: its quotation"),
        (",c\n0,5\n1,6", None, "no column is clearly the time"),
        (",x,c\n0,1.5,5\n3,2.5,6", "c", "no column is clearly the time"),
        ("n,Zeit,c\n1,0,5\n2,7,6", "c", "no column is clearly the time"),
        ('"time" "c"\n"1" 0 5\n"2" 7 6', None, "line 2: .* has more cells .* row.names=FALSE"),
        ("date,hour,minute,c\n2024-01-01,0,15,1\n2024-01-01,6,45,2", "c", "'minute' seems"),
        ("date,h,min,c\n2024-01-01,0,15,1\n2024-01-02,6,45,2", "c", "'h' seems"),
        ("date,time,sec,c\n2024-01-01,0:10,15,1\n2024-01-01,6:10,45,2", "c", "'sec' seems"),
        ("date,time,half,c\n2024-01-01,6:00,AM,1\n2024-01-01,7:00,PM,2", "c", "'half' seems"),
        ("Datum;Zeit;c\n13.01.2024;6.00;1\n14.01.2024;18.00;2", "c", "'Zeit' seems"),
        ("pvm;klo;c\n13.01.2024;06.00;1\n14.01.2024;18.00;2", "c", "'klo' seems"),
        ("date,at,c\n2024-01-01 00:00,6:00,1\n2024-01-02 00:00,9:00,2", "c", "'at' seems"),
        ("Date (EST/EDT),c\n2024-01-01 00:00,1\n2024-07-01 00:00,2", None, "clock changes"),
        ("date,tz,c\n2024-01-01 00:00,GMT,1\n2024-07-01 00:00,BST,2", None, "clock changes"),
        ("0,1\n2.0,5.5\n10.0,6.5", None, "line 1: .* pandas' header"),
        ("0,1,2\n2,5,8\n10,6,9", 1, "line 1: .* pandas' header"),
        (",c\n0 days 00:00:00,1.5\n0 days 12:00:00,2.5", None, "line 2: .* duration.* Series"),
        ("YEAR,DOY,P\n2024,1,5\n2024,2,6", "P", "split.* Series"),
        ("year,month,P\n2023,12,5\n2024,1,6", "P", "split.* Series"),
        ("Jahr;Monat;P\n2023;11;4\n2023;12;5\n2024;1;6", "P", "split.* Series"),
        ("flow,date,c\n1,2024-01-01,5\n1,2024-01-02,6", None, "several columns"),
        ("2024 1 30 5\n2024 2 28 6", 2, "no column is clearly the time"),
        ("day,hour,c\n1,6,1\n2,18,2", "c", "no column is clearly the time"),
        ("20240131.0,5\n20240201.0,6", None, "line 1: the date 20240131.0 is a plain number"),
        ("2024-01-01,6:00,5\n2024-01-02,,6", None, "line 2: the time is missing"),
        ("t,a\n0,1", "t", "is the time"),
        ("2024-02-28,1\n2024-02-30,1", None, "line 2: '2024-02-30'"),
        ("2024-02-28T00:00Z,1\n2024-02-29,1", None, "line 2: some dates have a time zone"),
        ("t,a,b\n0,1,2", None, r"several columns .* 1 \('a'\), 2 \('b'\)"),
        ("t,a,b\n0,1,2", "c", "no column 'c'"),
        ("t,a,b\n0,1,2", 0, "no column 0"),
        ("t,a,a\n0,1,2", "a", "several columns are named"),
        ("t,a\n0,1", 1.0, "a name or a whole number"),
        ("", None, "no line"),
        (b"PK\x03\x04\x14", None, "Save it as CSV"),
    ],
)
def test_mistakes_are_named(read, content, column, cause):
    with pytest.raises(cd.InputError, match=cause):
        read(content, column)


@given(st.lists(st.sampled_from([*'0123,;.-:" \t\n\n#e', "2024-01-02", "nan"]), max_size=30))
def test_any_text_is_a_table_or_an_input_error(read, pieces):
    try:
        times, values = read("".join(pieces))
    except cd.InputError as error:
        assert "record.csv" in str(error)
    else:
        assert np.isfinite(values).all() and (np.diff(times) > 0).all()


def test_a_long_file_and_the_limits(read, monkeypatch, tmp_path):
    content = "".join(f"{k};{k},5\n" for k in range(5000))
    assert read(content) == (list(range(5000)), [k + 0.5 for k in range(5000)])
    with pytest.raises(cd.InputError, match="line 5001"):
        read(content + "5000;\n")
    with pytest.raises(cd.InputError, match="No such file"):
        cd.Table.read(tmp_path / "absent.csv")
    monkeypatch.setattr(text, "MAX_LINES", 4999)
    with pytest.raises(cd.InputError, match="limit of 4,999 lines"):
        read(content)
    monkeypatch.setattr(text, "MAX_BYTES", 100)
    with pytest.raises(cd.InputError, match="larger than the limit"):
        read(content)
