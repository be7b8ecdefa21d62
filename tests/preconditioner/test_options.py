"""Options refuse what is out of range or contradictory."""

import dataclasses

import pytest

import cdmsgfem as cd


@pytest.mark.parametrize(
    "given",
    [
        {"subdomains": 0},
        {"subdomains": 2.5},
        {"overlap": 0},
        {"oversampling": -1},
        {"eigenvectors": True},
        {"threshold": 0},
        {"threshold": float("nan")},
        {"threshold": 1, "eigenvectors": 2},
        {"threshold": 1, "coarse_space": "pou"},
        {"partition": "metis"},
        {"stop": None},
    ],
)
def test_bad_options_name_their_argument(given):
    with pytest.raises(cd.InputError, match=next(iter(given))):
        cd.Options(**given)


def test_the_papers_threshold_yields_to_a_count_or_another_coarse_space():
    assert cd.Options.paper().threshold == 2
    assert cd.Options.paper(eigenvectors=2).threshold is None
    assert cd.Options.paper(coarse_space="none").threshold is None
    with pytest.raises(dataclasses.FrozenInstanceError):
        cd.Options().overlap = 3


@pytest.mark.parametrize(
    "given",
    [
        {"method": "gamg"},
        {"drop_tolerance": -1e-3},
        {"drop_tolerance": 1},
        {"drop_tolerance": 1e-3, "local_solver": "lu"},
        {"overlap": 2, "method": "schur"},
        {"coarse_space": "pou", "method": "schwarz"},
        {"threshold": 1, "method": "schwarz"},
        {"subdomains": 4, "method": "amg"},
    ],
)
def test_a_field_that_the_method_would_ignore_is_refused(given):
    with pytest.raises(cd.InputError, match=next(iter(given))):
        cd.Options(**given)
