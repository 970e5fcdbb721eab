"""What the plots draw is read back from their artists, and compared with the numbers."""

import io
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from skewed_counts import COUNTS, MODEL, etas, posterior_of, table

import jaxnlme as nlme
from jaxnlme import plots
from jaxnlme._plots.curves import Curves

pytestmark = pytest.mark.filterwarnings("ignore::jaxnlme.ReliabilityWarning")


@pytest.fixture(scope="module")
def posterior():
    return posterior_of("imh")


def rendered(figure):
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def test_traces_show_each_chain_of_each_run(posterior):
    figure = rendered(plots.traces([posterior, posterior_of("rwm")], 4, scale="eta"))
    assert [axes.get_title() for axes in figure.axes[:2]] == ["imh", "rwm"]
    drawn = [line.get_ydata() for line in figure.axes[3].lines]
    np.testing.assert_allclose(drawn, etas(posterior_of("rwm"))[4, 1])


def test_running_quantiles_are_those_of_the_draws_so_far(posterior):
    figure = rendered(plots.running_quantiles(posterior, 1, parameters="rate", reference=posterior))
    draws = posterior.draws["rate"].sel(id=1).to_numpy()
    lines = figure.axes[0].lines
    for level, line, reference in zip((0.1, 0.5, 0.9), lines[:3], lines[3:], strict=True):
        end, value = line.get_xydata()[100]
        assert value == pytest.approx(np.quantile(draws[:, : int(end)], level))
        assert line.get_ydata()[-1] == reference.get_ydata()[0] == np.quantile(draws, level)


def test_a_box_is_over_the_chains_at_one_iteration(posterior):
    many = replace(posterior, _values=posterior._kept().reshape(60, 2, 100, 30))
    figure = rendered(plots.boxplots({"a": many}, 2, parameter="rate", reference=posterior))
    assert [axes.get_title() for axes in figure.axes] == [f"iteration {n}" for n in (5, 20, 30)]
    box = figure.axes[1].patches[0].get_path().vertices[:, 1]
    assert [box.min(), box.max()] == pytest.approx(
        np.quantile(many._kept()[2, 1, :, 19], [0.25, 0.75])
    )
    with pytest.raises(ValueError, match="from 1 to 30"):
        plots.boxplots(many, iterations=[31])


def test_the_ellipses_hold_their_share_of_the_proposal(posterior):
    proposal = nlme.laplace(MODEL, table())
    for figure in (plots.pairs(posterior, 1), plots.pairs(posterior, 1, proposal=proposal)):
        _, *ellipses = rendered(figure).axes[1].lines
        for level, ellipse in zip((0.5, 0.95), ellipses, strict=True):
            offset = ellipse.get_xydata() - proposal.eta.loc[1].to_numpy()
            squares = (offset @ np.linalg.inv(proposal.covariance[1]) * offset).sum(axis=1)
            np.testing.assert_allclose(1 - np.exp(-squares / 2), level, rtol=1e-5)
    assert len(plots.pairs(posterior, proposal=False).axes[1].lines) == 1


def test_a_fit_is_the_median_curve_with_its_band(posterior):
    (axes,) = rendered(plots.individual_fits(posterior, 2, level=0.8)).axes
    median, typical, observed = axes.lines
    time = median.get_xdata()
    assert len(time) > 100 and (np.diff(time) >= 0).all()
    np.testing.assert_allclose(typical.get_ydata(), 2 * np.exp(-0.4 * time))
    np.testing.assert_array_equal(observed.get_ydata(), COUNTS[2])
    size, rate = posterior._kept()[2].reshape(2, -1)
    edge = axes.collections[0].get_paths()[0].vertices
    at_end = edge[edge[:, 0] == 4, 1]
    drawn = [at_end.min(), median.get_ydata()[-1], at_end.max()]
    shares = [(size * np.exp(-4 * rate) < value).mean() for value in drawn]
    assert shares == pytest.approx([0.1, 0.5, 0.9], abs=4 * 0.5 / np.sqrt(400))


def typical_curves(model, data, x=None):
    rows = data._rows
    found = Curves(model, rows, x).at(np.zeros((len(rows.ids), 1, 1)), 40)
    return [[(curve.x, curve.values[:, 0]) for curve in endpoint] for endpoint in found]


@pytest.mark.parametrize(("dialect", "clearance"), [("nonmem", 2), ("monolix", 1)])
def test_a_curve_follows_doses_covariates_and_resets(dialect, clearance):
    model = nlme.Model(
        nlme.pk.linear(lambda V, wt: {"V": V, "CL": wt}),
        {"V": nlme.LogNormal(10.0, 0.2)},
        nlme.obs.Normal(additive=1.0),
    )
    rows = [
        (0, 1, 100, 1),
        (10, 0, 0, 2),
        (12, 1, 50, 2),
        (20, 0, 0, 2),
        (0, 4, 30, 2),
        (8, 0, 0, 2),
    ]
    frame = pd.DataFrame(rows, columns=["time", "evid", "amt", "wt"]).assign(id=1)
    data = nlme.read_data(frame.assign(dv=frame["evid"].map({0: 1.0})), dialect=dialect)
    (((time, value),),) = typical_curves(model, data)
    (gap,) = np.flatnonzero(np.isnan(time))
    np.testing.assert_allclose(value[gap + 1 :], 3 * np.exp(-0.2 * time[gap + 1 :]))
    time, value = time[:gap], value[:gap]
    exact = 10 * np.exp(-clearance * np.minimum(time, 10) / 10 - 0.2 * np.maximum(time - 10, 0))
    dosed = np.arange(gap) >= np.flatnonzero(time == 12)[-1]
    np.testing.assert_allclose(value, exact + dosed * 5 * np.exp(-0.2 * (time - 12)))
    assert (time == 12).sum() == 2  # the jump is upright


def test_curves_of_several_endpoints_and_of_a_table_with_no_time():
    model = nlme.Model(
        lambda level, top: {"effect": top * level / (1 + level), "toxic": level - top},
        {"top": nlme.LogNormal(3.0, 0.2)},
        {"effect": nlme.obs.Normal(additive=1.0), "toxic": nlme.obs.Bernoulli()},
    )
    frame = pd.DataFrame(
        {"id": [1, 1, 1, 2], "level": [4, 0, 9, 2], "dvid": ["effect", "toxic", "effect", "effect"]}
    )
    effect, toxic = typical_curves(model, nlme.read_data(frame.assign(dv=1)))
    level, value = effect[0]
    assert len(level) > 40 and (level[0], level[-1]) == (0, 9)
    np.testing.assert_allclose(value, 3 * level / (1 + level))
    level, value = toxic[0]
    np.testing.assert_allclose(value, 1 / (1 + np.exp(3 - level)))


def test_events_get_their_hazard():
    model = nlme.Model(
        lambda time, rate: rate * jnp.sqrt(time),
        {"rate": nlme.LogNormal(0.5, 0.2)},
        nlme.obs.Events(),
    )
    data = nlme.read_data(pd.DataFrame({"id": 1, "time": [0, 3, 5.0], "dv": [0, 1, 0]}))
    (((time, value),),) = typical_curves(model, data)
    np.testing.assert_allclose(value, 0.5 * np.sqrt(time))


def test_users_text_stays_text_and_a_marked_subject_is_said_to_be(posterior):
    diagnostics = posterior.diagnostics.rename(index=lambda n: rf"$\bad{n}$").assign(reliable=False)
    renamed = replace(posterior, diagnostics=diagnostics)
    figure = rendered(plots.running_quantiles({r"_$\x$": renamed}, r"$\bad3$"))
    assert "bad3" in figure.get_suptitle() and "not reliable" in figure.get_suptitle()
    assert len(figure.legends[0].get_texts()) == 1
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("plot", "arguments", "error", "said"),
    [
        (plots.traces, {"subject": 99}, nlme.DataError, "no subject 99"),
        (plots.traces, {"subject": [1, 2]}, nlme.DataError, "one ID"),
        (plots.traces, {"parameters": "sise"}, nlme.ModelError, "Did you mean 'size'"),
        (plots.traces, {"scale": "log"}, ValueError, "'natural' or 'eta'"),
        (plots.running_quantiles, {"levels": [10, 90]}, ValueError, "between 0 and 1"),
        (plots.boxplots, {}, ValueError, "at least 4 chains"),
        (plots.pairs, {"proposal": "yes"}, TypeError, "laplace"),
        (plots.individual_fits, {"x": "tme"}, nlme.DataError, "Did you mean 'time'"),
        (plots.individual_fits, {"endpoint": 2}, nlme.DataError, "no endpoint 2"),
        (plots.individual_fits, {"subjects": []}, ValueError, "from 1 to 120"),
    ],
)
def test_a_mistake_is_named(posterior, plot, arguments, error, said):
    with pytest.raises(error, match=said):
        plot(posterior, **arguments)


def test_a_run_with_no_draws_says_so(posterior):
    with pytest.raises(nlme.ModelError, match="kept no draws"):
        plots.individual_fits(replace(posterior, _values=None))
