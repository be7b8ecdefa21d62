"""Tables, against exact integrals of their rows."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_problems import SCHEMES, column, final, tank

import cdmsgfem as cd
from cdmsgfem.data.table import breaks, check_calendars, recording_lookups

mpi = pytest.mark.mpi


def area(times, values, steps, end):
    """The integral from 0, by rectangles or trapezoids."""
    t = np.unique(np.clip([0, *times, end], 0, end))
    if not steps:
        return np.diff(t) @ np.interp((t[1:] + t[:-1]) / 2, times, values)
    held = [values[max(sum(row <= start for row in times) - 1, 0)] for start in t[:-1]]
    return np.diff(t) @ held


def test_values_between_and_beyond_the_rows():
    t = [-5, 1, 1.5, 2, 3, 4, 9]
    assert cd.Table([1, 2, 4], [3, 5, 1]).at(t).tolist() == [3, 3, 4, 5, 3, 1, 1]
    assert cd.Table([1, 2, 4], [3, 5, 1], steps=True).at(t).tolist() == [3, 3, 3, 5, 5, 1, 1]
    assert cd.Table([1], [7]).at(t).tolist() == [7] * 7
    dates = np.array(["2024-02-28", "2024-03-01T12"], dtype="datetime64[h]")
    assert cd.Table(dates, [0, 1]).times.tolist() == [0, 2.5]


@pytest.mark.parametrize(
    ("index", "keywords", "times"),
    [
        ([0.5, 1, 4], {}, [0.5, 4]),
        (pd.date_range("2024-02-28", periods=3), {"start": "2024-02-27"}, [1, 3]),
        ([date(2024, 2, 28), date(2024, 2, 29), date(2024, 3, 1)], {}, [0, 2]),
        (pd.period_range("2024-01", periods=3, freq="M"), {}, [0, 60]),
        (pd.to_timedelta([1, 2, 3], unit="h"), {"unit": "min"}, [60, 180]),
        (  # The clocks go forward on 31 March.
            pd.date_range("2024-04-01", periods=3, tz="Europe/Berlin"),
            {"start": date(2024, 3, 31), "unit": "h"},
            [23, 71],
        ),
    ],
)
def test_a_series(index, keywords, times):
    series = pd.Series([5, None, 7], index, dtype="Float64")
    table = cd.Table(series, gaps="skip", **keywords)
    assert (table.times.tolist(), table.values.tolist()) == (times, [5, 7])


def test_a_list_of_datetimes():
    dates = [datetime.fromisoformat(f"2024-03-31T{clock}") for clock in ("01:00+01", "04:00+02")]
    assert cd.Table(dates, [0, 1], start="2024-03-31", unit="h").times.tolist() == [1, 3]
    with pytest.raises(cd.InputError, match="others none"):
        cd.Table([*dates, datetime(2024, 4, 1)], [0, 1, 2])


def test_dated_tables_must_share_a_calendar():
    def dated(first, zone=None, **keywords):
        return cd.Table(pd.Series(1.0, pd.date_range(first, periods=2, tz=zone)), **keywords)

    january, berlin = dated("2024-01-01"), dated("2024-01-01", "Europe/Berlin")
    check_calendars([january, berlin, dated("2024-03-01", start="2024-01-01"), cd.Table([0], [1])])
    check_calendars([berlin, dated("2023-12-31 23:00", "UTC")])
    for other in dated("2024-03-01"), dated("2024-01-01", unit="h"), dated("2024-01-01", "UTC"):
        with pytest.raises(cd.InputError, match="same start= and unit="):
            check_calendars([january, berlin, other])


def test_every_lookup_is_recorded():
    table = cd.Table([0, 1], [0, 1])
    with recording_lookups() as lookups:
        table.at([1, 2]), table(np.zeros((3, 1)), -5)
    table.at(7)
    assert [(each, t.tolist()) for each, t in lookups] == [(table, [1, 2]), (table, -5)]


def test_a_table_keeps_its_own_rows():
    values = np.array([1.0, 2.0])
    table = cd.Table([0, 1], values)
    values[:], table.values[:] = 0, 0
    assert table.at(1) == 2


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_rows_on_a_line_are_no_breaks(origin):
    k = np.arange(1001)
    t = origin + 0.1 * k
    assert breaks(cd.Table(t, 5 + 0.3 * np.clip(k, 200, 700))).tolist() == [t[200], t[700]]
    assert breaks(cd.Table(t, 0.3 * k)).tolist() == [t[0], t[-1]]
    assert breaks(cd.Table(t, k // 400, steps=True)).tolist() == [t[400], t[800]]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 1], [1]), "a value for each time"),
        (([0, 2, 2], [1, 2, 3]), "row 2, .* the time 2 is out of order"),
        (([0, 1], [1, np.nan]), "row 1, .* the value is missing"),
        (([0, 1], np.ma.masked_equal([-99, 1], -99)), "row 0, .* the value is missing"),
        (([0, 1], [5, -9999]), "row 1, .* -9999 is a usual code"),
        ((pd.Series([5.0, 6.0]),), "only counts its rows"),
        ((pd.Series([5.0, 6.0], [20240131, 20240201]),), "look like dates"),
        ((pd.DataFrame({"c": [5.0]}),), "one column"),
        ((["2024-01-31"], [1]), "pandas.to_datetime"),
        (([], []), "list of numbers"),
        (([0, 1], [[1, 2], [3]]), "list of numbers"),
        (("inlet.csv", "c"), "Table.read"),
        (([0], [1], "yes"), "True or False"),
    ],
)
def test_mistakes(arguments, cause):
    with pytest.raises(cd.InputError, match=cause):
        cd.Table(*arguments)


@mpi
@settings(max_examples=8)
@given(
    rows=st.dictionaries(st.integers(-5, 110), st.integers(-3, 3), min_size=1, max_size=8),
    steps=st.booleans(),
    frames=st.sampled_from([1, 5, 10]),
)
def test_a_tank_gains_the_area_under_any_table(rows, steps, frames):
    # Many rows lie within rounding of a frame, on either side.
    times, values = np.transpose([(0.01 * k, rows[k]) for k in sorted(rows)])
    pde = tank(source=cd.Table(times, values, steps))
    for step in cd.evolve(pde, 0.0, np.linspace(0, 1, frames + 1), dt=1.0, scheme="ccfv"):
        assert step.integral() == pytest.approx(area(times, values, steps, step.time), abs=1e-8)


@mpi
@pytest.mark.parametrize("bits", [-200, -40, -6, -1, 0, 1, 6, 40, 200])
def test_a_jump_within_rounding_of_a_frame(bits):
    source = cd.Table([0, 0.5 + bits * np.spacing(0.5)], [1, 3], steps=True)
    steps = cd.evolve(tank(source=source), 0.0, [0, 0.5, 1], dt=0.25, scheme="ccfv")
    assert [step.integral() for step in steps] == pytest.approx([0, 0.5, 2], abs=1e-8)


@mpi
@pytest.mark.parametrize("scheme", SCHEMES)
def test_short_spills_at_one_end_all_enter(scheme):
    days, record = np.arange(3651.0), np.zeros(3651)
    record[[400, 2777]] = -0.25
    pde = column(8, dirichlet=None, total_flux={"left": cd.Table(days, record)})
    last = final(pde, 0.0, [0, 3650], dt=1000, scheme=scheme)
    assert last.integral() == pytest.approx(0.5, rel=1e-6)
    assert last.report.reason.startswith("9 steps")  # 1 + 2 + 3 + 2 + 1


PULSE = cd.Table([0, 0.503, 0.504], [0, 1000, 0], steps=True)


@mpi
@pytest.mark.parametrize(
    ("data", "mass"),
    [
        ({"source": PULSE}, 1),
        ({"source": lambda x, t: 4 * x[0] * PULSE.at(t)}, 2),
        ({"source": {lambda x: x[0] < 0.5: PULSE}}, 0.5),
        ({"point_sources": [(0.4, PULSE)]}, 1),
    ],
)
def test_adaptive_steps_find_a_table_wherever_it_stands(data, mass):
    last = final(tank(**data), 0.0, [0, 1], scheme="ccfv", time_tolerance=0.05)
    assert last.integral() == pytest.approx(mass, rel=1e-6)


@mpi
@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_a_row_acts_as_a_frame_would(scheme):
    rows, inlet, velocity = [0, 0.13, 0.4, 0.45, 1], [0, 1, 1, 0, 0], [1, 1, 2, 2, 2]
    tables = column(
        8,
        dirichlet={"left": cd.Table(rows, inlet, steps=True)},
        velocity=(cd.Table(rows, velocity),),
    )
    functions = column(
        8,
        dirichlet={"left": lambda x, t: 0.13 <= t < 0.45},
        velocity=lambda x, t: np.interp(t, rows, velocity),
    )
    found = final(tables, 0.0, [0, 1], dt=0.1, scheme=scheme)
    expected = final(functions, 0.0, rows, dt=0.1, scheme=scheme)
    np.testing.assert_allclose(found.u.x.array, expected.u.x.array, atol=1e-9)
