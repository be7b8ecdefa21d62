"""A function's second argument is the time, and one that is named otherwise is pointed out."""

import pytest
from small_problems import final, tank

import cdmsgfem as cd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def function_of(arguments, body="1.0"):
    return eval(f"lambda {arguments}: {body}")


@pytest.mark.parametrize(
    "time", ["t", "time", "tau", "s", "_", "_t", "t0", "t_days", "simTime", "tt", "years", "τ"]
)
def test_any_name_for_the_time_is_taken_in_silence(time):
    pde = tank(source=function_of(f"x, {time}", f"2 + {time}"), reaction=1.0)
    assert cd.solve(pde).integral() == pytest.approx(2)


@pytest.mark.mpi
@pytest.mark.parametrize("other", ["T", "c_s", "z", "temperature", "zeit"])
def test_another_name_is_still_the_time_but_draws_a_warning(other, comm, recwarn):
    pde = tank(source=function_of(f"x, {other}", other))
    warned = [f"{other} is taken for the time" in str(each.message) for each in recwarn]
    assert warned == [True] * (comm.rank == 0)
    assert final(pde, 0.0, [0, 2], dt=2).integral() == pytest.approx(2)


@pytest.mark.mpi
@pytest.mark.parametrize(("arguments", "cause"), [("x, u", "linear"), ("t, x", "points first")])
def test_what_cannot_be_x_and_t_is_refused_in_every_place(arguments, cause):
    f = function_of(arguments)
    for data in (
        {"reaction": f},
        {"velocity": (f,)},
        {"source": {lambda x: x[0] < 0.5: f}},
        {"robin": {"left": (f, 0.0)}},
        {"point_sources": [(0.5, f)]},
    ):
        with pytest.raises(cd.InputError, match=cause):
            tank(**data)
