from streamopt.live.intake.types import Sample
from streamopt.live.retuner.regions import Extent, Regions
from streamopt.tuning.identify.uncertainty import Estimate
from streamopt.tuning.model import Model

LOW, HIGH, OMEGA = Extent(44, 52, 11, 15), Extent(85, 90, 58, 66), 0.15


def lag(gain, delay=4):
    return Estimate(Model([gain], [30, 1], delay))


def regions_with(*lessons):
    regions = Regions([], schedule=False)
    regions.observe(Sample(0, 12, 12, 46), span=100, settling=0)
    for estimate, extent in lessons:
        regions.learn(estimate, extent, OMEGA)
    return regions


def test_a_refined_model_leaves_the_other_regions_known():
    regions = regions_with((lag(2.4), HIGH), (lag(0.5), LOW))
    assert regions.learn(lag(0.5, delay=7), LOW, OMEGA, refines=True) == ""
    assert [region.estimate for region in regions.all] == [lag(0.5, delay=7), lag(2.4)]


def test_the_kicks_of_a_fast_controller_do_not_make_a_region_wide():
    regions = regions_with((lag(1), Extent(11, 54, 50, 55)))
    assert "has changed" in regions.learn(lag(0.55), Extent(43, 64, 50, 55), OMEGA)
    assert len(regions.all) == 1


def test_two_wide_models_are_both_held_only_if_one_curve_can_explain_them():
    wide = (lag(1), Extent(30, 70, 30, 70))
    assert regions_with(wide, (lag(0.6), Extent(30, 45, 30, 40))).held
    assert not regions_with(wide, (lag(0.3), Extent(25, 75, 30, 45))).held
