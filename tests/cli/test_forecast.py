"""The time left, on a make-believe clock."""

from spamm_tdscf.cli.forecast import Forecast


def test_an_even_fall_is_extrapolated_and_a_new_phase_begins_afresh():
    forecast = Forecast()
    assert forecast.time_left("scf", 12, 100) == ""
    assert forecast.time_left("scf", 9, 160) == "; 25% done, about 3 min left"
    assert forecast.time_left("scf", 0.5, 330) == ""
    assert forecast.time_left("response", 4, 400) == forecast.time_left("response", 8, 500) == ""
    assert forecast.time_left("response", 4, 620) == "; 50% done, about 2 min left"
