"""A sky of clustered galaxies, drawn here, with two in every beam."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from aztecfilt.catalog.catalog import make_catalog
from aztecfilt.catalog.flags import Flag
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.map_counts import map_counts
from aztecfilt.survey.photometry import Photometry
from tests.library import confused
from tests.library.tools import gaussian


def galaxies(size, seed=0):
    """A third lie in groups. Their fluxes are log-normal, unlike those of `simulate`."""
    random, count = np.random.default_rng(seed), size**2 // 5
    places = random.uniform(-5, size + 5, (count, 2))
    grouped = count // 3
    places[:grouped] = random.choice(places[-count // 20 :], grouped)
    places[:grouped] += random.normal(0, 5, (grouped, 2))
    flux = random.lognormal(-0.5, 1.3, count)
    hint = flux * random.lognormal(0, 0.6, count)
    return confused.DeepField(*places.T, flux, hint, size, 18.0, 6.0, 2.0, seed)


@pytest.fixture(scope="module")
def field():
    with Workspace() as workspace:
        sky = galaxies(190)
        yield sky, sky.observed(workspace), workspace


def test_the_posterior_beats_the_linear_fit_and_its_intervals_hold(field):
    sky, seen, workspace = field
    figures = confused.deblending(sky, seen, sky.within() & (sky.hint > 1), workspace)
    assert figures["hinted"] < 0.9 * figures["posterior"] < 0.5 * figures["linear"]
    assert 0.6 < figures["posterior_inside"] < 0.8 and 0.6 < figures["hinted_inside"] < 0.8
    assert figures["linear_pulls"] == pytest.approx(1, abs=0.2)


def test_groups_that_cluster_together_keep_their_own_means(field):
    ratio, pulls = confused.stacked(*field[:2], (0.01, 0.5, 1.5, 5), field[2])
    assert np.abs(pulls).max() < 3 and np.abs(ratio[1:] - 1).max() < 0.1


@pytest.mark.slow
@pytest.mark.long
def test_random_positions_stack_to_nothing(field):
    pulls = confused.null_pulls(field[1], 16, 1000, field[2])
    assert abs(pulls.mean()) < 0.75 and 0.55 < pulls.std() < 1.45


@pytest.mark.parametrize("count", [1, 5, 60])
def test_in_a_short_list_a_bright_source_has_the_posterior_of_its_flux(field, count):
    sky, seen, workspace = field
    inner = np.flatnonzero(sky.within(0.1))
    rows = np.append(inner[sky.flux[inner].argmax()], inner[: count - 1])
    found = Photometry(seen, sky.x[rows], sky.y[rows], Settings(), workspace).fluxes()
    first = found[0]
    assert first["flux"] > 15 * first["error"] and (found["low"] >= 0).all()
    assert first["median"] == pytest.approx(first["flux"], abs=0.3 * first["error"])
    assert first["high"] - first["low"] == pytest.approx(2 * first["error"], rel=0.15)


def test_counts_reach_below_the_catalog(field):
    sky, seen, workspace = field
    lowest, ratio, pulls = confused.counted(sky, seen, 60, workspace)
    assert len(lowest) >= 4 and lowest[0] < 1.5 * np.median(seen.coverage[:, :]) ** -0.5
    assert np.abs(ratio - 1).max() < 0.3 and np.abs(pulls).max() < 3


def test_a_sky_of_holes_is_not_counted_calmly(workspace, caplog):
    sky = galaxies(130)
    seen = replace(sky, flux=-sky.flux).observed(workspace)
    with caplog.at_level(logging.WARNING):
        map_counts(seen, 1.0, Settings(), workspace)
    assert "its histogram is not one" in caplog.text


def test_too_few_beams_for_a_histogram_are_refused(workspace):
    with pytest.raises(AztecfiltError, match=r"has \d+ beams .* needs 400"):
        map_counts(galaxies(64).observed(workspace), 1.0, Settings(), workspace)


def test_deboosted_intervals_hold_and_flags_are_rare(field):
    sky, seen, workspace = field
    catalog = make_catalog(seen, Settings(), workspace)
    inside = confused.deboosted(sky, seen, catalog)
    assert np.concatenate(inside).mean() == pytest.approx(0.68, abs=0.08)
    assert inside[2].mean() > 0.53
    assert np.mean(catalog.flags & Flag.ON_RIDGE > 0) < 0.02
    assert np.mean(catalog.flags & Flag.RESOLVED > 0) < 0.005


def test_a_stripe_and_a_resolved_source_are_caught_among_the_galaxies(workspace):
    sky, rows = galaxies(150), np.arange(150)[:, None]
    along = 0.5 ** (((np.arange(150) - 75) / 30) ** 4)
    stripe = 25 * 0.5 ** (4 * (rows - 40.3) ** 2 / 3**2) * along
    seen = sky.observed(workspace, stripe + 60 * gaussian((150, 150), 80.2, 105.6, 5.5))
    catalog = make_catalog(seen, Settings(), workspace)
    on_stripe = (np.abs(catalog.y - 40.3) < 1.5) & (np.abs(catalog.x - 75) < 20)
    suspect = Flag.ON_RIDGE | Flag.RESOLVED
    assert on_stripe.any() and (catalog.flags[on_stripe] & suspect).all()
    assert catalog.flags[np.hypot(catalog.x - 80.2, catalog.y - 105.6).argmin()] & Flag.RESOLVED
