"""Published studies, from starts 3 times too high and too low."""

import numpy as np
import pytest

import jaxnlme as nlme

pytestmark = pytest.mark.filterwarnings("ignore::jaxnlme.DataWarning")

IN_CI = ["toenail", "lung"]
OTHERS = ["theophylline", "epilepsy", "rapi", "rapi, zero-inflated", "knee", "PD1", "oxboys"]
OTHERS += ["warfarin", "pheno", "yield", "w1", "w2", "Infusion_2CPT", "Oral_1CPTMM"]


@pytest.mark.parametrize("name", IN_CI + [pytest.param(n, marks=pytest.mark.slow) for n in OTHERS])
def test_a_study_reaches_its_reference(references, name):
    reference = references[name]
    data = reference.data()
    for seed, factor in enumerate((3, 1 / 3), start=10):
        result = nlme.fit(reference.start(factor), data, seed=seed)
        assert result.converged
        assert reference.miss(result) <= 1, result


def test_toenail_has_the_standard_errors_of_lme4(references):
    result = nlme.fit(references["toenail"].start(3), references["toenail"].data(), seed=3)
    found = result.estimates.loc[["b0", "b2", "b3"], "se"]
    np.testing.assert_allclose(found, [0.330, 0.0433, 0.0649], rtol=0.1)


def test_the_stopping_rule_fails_a_fit_that_was_cut_short(references):
    warfarin = references["warfarin"]
    short = {"iterations": (2, 0), "newton_steps": 1, "starts": 1}
    with pytest.warns(nlme.ReliabilityWarning, match="Not converged.*newton_steps"):
        result = nlme.fit(warfarin.start(3), warfarin.data(), **short)
    assert not result.converged and "NOT CONVERGED" in repr(result)
    assert list(result.trace["phase"]) == ["start", "explore", "explore", "newton"]
    assert warfarin.miss(nlme.fit(result.model, warfarin.data())) <= 1


def test_collapsed_omegas_recover_without_saem(references):
    warfarin = references["warfarin"]
    start = warfarin.model.with_theta({"omega_V": 0.001, "omega_k": 0.0001})
    result = nlme.fit(start, warfarin.data(), iterations=(0, 0), starts=1)
    assert result.converged and warfarin.miss(result) <= 1


def test_the_order_of_the_subjects_changes_nothing(references):
    warfarin = references["warfarin"]
    table = warfarin.data().to_frame()
    backward = table.sort_values("id", ascending=False, kind="stable")
    one, other = (nlme.fit(warfarin.start(3), each, starts=1) for each in (table, backward))
    np.testing.assert_allclose(one.estimates["estimate"], other.estimates["estimate"], rtol=1e-6)


@pytest.mark.slow
def test_a_mirror_image_is_reported_and_not_taken(references):
    theophylline = references["theophylline"]
    start = theophylline.model.with_theta({"ka": 0.7, "V": 15.0, "CL": 2.8})
    results = [nlme.fit(start, theophylline.data(), seed=seed, starts=25) for seed in range(3)]
    assert all(theophylline.miss(result) <= 1 for result in results)
    assert any("Another maximum" in note for result in results for note in result.notes)
