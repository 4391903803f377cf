import io
import itertools
import sys
import warnings

import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

from pyomo_mersp.errors import InputError
from pyomo_mersp.plots import plot_sites


def drawn(*arguments, **settings):
    ax = plot_sites(*arguments, ax=Figure((8, 7)).subplots(), **settings)
    ax.figure.draw_without_rendering()
    return ax


def test_each_role_is_drawn_at_its_places_and_names_stay_text():
    places = {"a": (0, 0), "b": (1, 2), 7: (3, 1), "t": (2, 2)}
    ax = drawn(places, ["b"], ["t"], names={"t": r"$\cost$ <1>"})
    assert {dots.get_label(): dots.get_offsets().tolist() for dots in ax.collections} == {
        "not chosen (2)": [[0, 0], [3, 1]],
        "chosen (1)": [[1, 2]],
        "target (1)": [[2, 2]],
    }
    assert [text.get_text() for text in ax.texts] == [r"$\cost$ <1>", "b"]


def test_names_in_a_cluster_do_not_overlap():
    cluster = {f"station {j}": (0.01 * j, 0.01 * j) for j in range(5)}
    ax = drawn({**cluster, "east": (9, 9), "west": (-9, -9)}, cluster)
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 5
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_network_across_the_date_line_stays_together():
    ax = drawn({"a": (179, 60), "b": (-179, 60)}, [], geographic=True)
    assert ax.collections[-1].get_offsets()[:, 0].tolist() == [179, 181]
    assert ax.get_aspect() == pytest.approx(2)


def test_a_chosen_site_needs_coordinates():
    with pytest.raises(InputError, match="needs coordinates"):
        drawn({"a": (0, 0)}, ["b"])


def colour_at(ax, point):
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()
    column = np.searchsorted(corners[0, :, 0], point[0]) - 1
    row = np.searchsorted(corners[:, 0, 1], point[1]) - 1
    return mesh.get_array().reshape(len(corners) - 1, -1)[row, column]


GRID = [(x, y) for x in range(0, 60, 5) for y in range(0, 30, 3) if (x, y) != (20, 9)]


@pytest.mark.parametrize(
    ("points", "geographic"),
    [
        (GRID, False),
        ([(x, 7) for x in range(30)], False),
        (np.random.default_rng(0).uniform(0, 60, (40, 2)), True),
    ],
    ids=["grid", "transect", "scattered"],
)
def test_a_field_shows_each_targets_own_value_under_the_named_sites(points, geographic):
    targets = dict(enumerate(map(tuple, points)))
    deviations = {label: 1 + label / 7 for label in targets}
    places = {**targets, "a": (3, 4), "b": (9, 9)}
    ax = drawn(places, ["a"], targets, deviations=deviations, geographic=geographic)
    assert {label: colour_at(ax, point) for label, point in targets.items()} == deviations
    assert [text.get_text() for text in ax.texts] == ["a"]
    assert max(ax.collections, key=lambda layer: layer.zorder).get_label() == "chosen (1)"


def test_a_field_leaves_holes_blank_and_shows_the_worst_of_several_depths():
    places = dict(enumerate([*GRID, GRID[0]]))
    ax = drawn(places, [], places, deviations={**dict.fromkeys(places, 1.0), len(GRID): 2.0})
    assert colour_at(ax, (20, 9)) is np.ma.masked
    assert colour_at(ax, GRID[0]) == 2


def test_many_targets_without_values_leave_the_names_to_the_chosen_sites():
    places = dict(enumerate(GRID))
    assert [text.get_text() for text in drawn({**places, "a": (1, 1)}, ["a"], places).texts] == [
        "a"
    ]


@pytest.mark.parametrize(
    ("name", "warned"),
    [("Ⓐ", 0), ("\U00013000\U00013001", 1)],  # the first is in a spare font of matplotlib's
)
def test_other_scripts_get_a_fallback_font_or_one_warning(name, warned, monkeypatch):
    own = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        drawn({name: (0, 0), "b": (1, 1)}, [name]).figure.savefig(io.BytesIO())
    assert [name in str(warning.message) for warning in caught] == [True] * warned


@pytest.mark.parametrize("turn", [0, 360])
def test_a_map_of_the_globe_has_coastlines_and_keeps_its_frame(turn, monkeypatch):
    places = {"a": (turn - 10.5, 51.0), "b": (turn - 5.0, 55.5)}
    ax = drawn(places, ["a"], geographic=True)
    (coast,) = (layer for layer in ax.collections if isinstance(layer, LineCollection))
    malin_head = np.array([turn - 7.37, 55.38])
    assert np.nanmin(np.hypot(*(np.vstack(coast.get_segments()) - malin_head).T)) < 0.03
    monkeypatch.setitem(sys.modules, "mpl_toolkits.basemap_data", None)
    plain = drawn(places, ["a"], geographic=True)
    assert (len(plain.collections), plain.axis()) == (len(ax.collections) - 1, ax.axis())


def test_a_band_that_is_masked_throughout_stays_blank():
    places = dict(enumerate((x, y) for x, y in GRID if x != 30 and y not in (12, 15)))
    ax = drawn(places, [], places, deviations={site: float(site) for site in places})
    assert all(colour_at(ax, place) == site for site, place in places.items())
    assert all(colour_at(ax, place) is np.ma.masked for place in [(29, 3), (5, 12), (20, 9)])
