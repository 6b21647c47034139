import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from shapes import polylines, random_tree

import gpurecon
from gpurecon import InputError, measure
from gpurecon.morphometry.groups import compare_groups
from gpurecon.morphometry.groups.membership import GroupTable
from gpurecon.morphometry.groups.significance import curve_test, t_test


def design(cells_per_animal, animals_per_group):
    """A table of file, group and animal, with the first animals in the control group."""
    animal = np.repeat(np.arange(len(cells_per_animal)), cells_per_animal)
    return pd.DataFrame(
        {
            "file": [f"cell{number}.swc" for number in range(len(animal))],
            "group": np.where(animal < animals_per_group, "control", "treated"),
            "animal": [f"m{number}" for number in animal],
        }
    )


def line(length, **fields):
    return replace(polylines([[0, 0, 0], [0, 0, length]]), **fields)


def by_position(groups, **columns):
    return pd.DataFrame({"file": range(len(groups)), "group": list(groups), **columns})


def test_500_studies_without_an_effect_and_with_unlike_animals(rng):
    """Each column is one study: ten animals of 2 to 6 cells, which differ as much as cells do."""
    cells_per_animal = rng.integers(2, 7, 10)
    groups = design(cells_per_animal, 5)
    of_animal = np.repeat(rng.normal(size=(10, 500)), cells_per_animal, axis=0)
    values = pd.DataFrame(of_animal + rng.normal(size=of_animal.shape)).add_prefix("study")
    tests = compare_groups(values.assign(file=groups["file"]), groups).tests
    assert len(tests) == 500
    assert 0.03 <= (tests["p"] < 0.05).mean() <= 0.07
    assert 0.93 <= ((tests["ci_low"] < 0) & (tests["ci_high"] > 0)).mean() <= 0.97
    is_control = groups["group"] == "control"
    by_cell = stats.ttest_ind(values[is_control], values[~is_control], equal_var=False)
    assert (by_cell.pvalue < 0.05).mean() > 0.15  # so these studies do need the animal as the unit


@pytest.mark.parametrize("paired", [False, True])
def test_the_test_of_curves_keeps_its_level_and_finds_a_shifted_peak(rng, paired):
    radii = np.arange(10, 200, 10)

    def curves(peak):
        height, shift = rng.normal([20, peak], [3, 6], (5, 2)).T[:, :, None]
        return height * np.exp(-(((radii - shift) / 40) ** 2)) + rng.normal(0, 1, (5, len(radii)))

    def share_found(peak, studies):
        p = [curve_test(curves(80), curves(peak), paired=paired) for _ in range(studies)]
        return np.mean(np.less(p, 0.05))

    assert 0.03 <= share_found(80, 2000) <= 0.07
    assert share_found(110, 100) > 0.9  # the areas under these curves are the same


@pytest.mark.parametrize("paired", [False, True])
def test_a_curve_of_one_radius_is_a_t_test(rng, paired):
    first, second = rng.normal(size=(2, 6, 1)) * [[[1]], [[3]]]
    expected = t_test(first[:, 0], second[:, 0], paired=paired).p
    assert curve_test(first, second, paired=paired) == pytest.approx(expected)


def test_animal_means_agree_with_scipy(rng):
    groups = design([2, 5, 3, 1, 4, 4, 2], 3)
    table = pd.DataFrame(rng.normal(size=(21, 3)), columns=list("abc")).assign(file=groups["file"])
    table.loc[0, "a"] = np.nan
    tests = compare_groups(table.sample(frac=1, random_state=0), groups).tests
    means = table[list("abc")].groupby(groups["animal"]).mean().to_numpy()
    first, second = means[:3], means[3:]
    expected = stats.ttest_ind(first, second, equal_var=False)
    np.testing.assert_allclose(
        tests[["t", "df", "p", "ci_low", "ci_high"]].T,
        [expected.statistic, expected.df, expected.pvalue, *expected.confidence_interval()],
    )
    cohens_d = stats.ttest_ind(first, second).statistic * np.sqrt(1 / 3 + 1 / 4)
    np.testing.assert_allclose(tests["hedges_g"], cohens_d * 16 / 19)
    rising = tests.sort_values("p")
    by_hand = np.maximum.accumulate(rising["p"] * [3, 2, 1]).clip(upper=1)
    np.testing.assert_allclose(rising["p_holm"], by_hand)
    counts = ["cells_first", "dropped_first", "cells_second", "animals_first", "animals_second"]
    assert tests.loc[0, counts].tolist() == [9, 1, 11, 3, 4]


def test_groups_with_the_same_animals_are_paired_by_animal(rng, caplog):
    table = pd.DataFrame({"file": range(8), "length": rng.normal(size=8)})
    tests = compare_groups(table, by_position("xxxxyyyy", animal=list("abcddcba"))).tests
    length = table["length"].to_numpy()
    assert tests["p"].item() == pytest.approx(stats.ttest_rel(length[:4], length[:3:-1]).pvalue)
    assert "so the tests are paired" in caplog.text
    tests = compare_groups(table, by_position("xxxxyyyy", animal=list("abcddefg"))).tests
    assert tests["test"].item() == "Welch's t-test"
    assert "but not all" in caplog.text


def test_one_animal_in_a_group_or_rounding_errors_give_no_p_value(caplog):
    table = pd.DataFrame({"file": range(4), "ratio": [1, 1, 1 + 2e-16, 1 + 4e-16]})
    assert compare_groups(table, by_position("xxyy")).tests["p"].isna().all()
    table["ratio"] = [1, 2, 7, 9]
    tests = compare_groups(table, by_position("xxyy", animal=["m1", "M1", "m2", "m3"])).tests
    assert (tests["difference"].item(), tests["p"].isna().item()) == (-6.5, True)
    assert "group x: has only one animal" in caplog.text


def test_a_mean_sholl_curve_counts_zeros_and_each_animal_once():
    cells = [line(length) for length in (35, 15, 5, 25, 15, 15)]
    curves = measure(cells, groups=by_position("xxxxyy")).groups.sholl_groups
    assert curves["mean"].tolist() == [0.75, 0.5, 0.25, 1, 0, 0]
    assert curves["sem"][0] == pytest.approx(stats.sem([1, 1, 0, 1]))
    result = measure(cells, groups=by_position("xxxxyy", animal=list("aaabcd"))).groups
    assert result.sholl_groups["mean"][:3].tolist() == pytest.approx([5 / 6, 2 / 3, 1 / 6])
    assert result.sholl_groups["sem"][0] == pytest.approx(1 / 6)
    assert result.sholl_tests["radius"].tolist() == [10, 20, 30]
    assert result.tests["measure"].iloc[-1] == "sholl_curve"


def test_the_cells_of_one_file_are_averaged():
    def field(*lengths):
        cells = [polylines([[0, 0, 0], [0, 0, 1], [0, 0, 1 + length]]) for length in lengths]
        return gpurecon.Forest.concatenate([replace(cell, types=[1, 3, 3]) for cell in cells])

    fields = [field(10, 30), field(40), field(50, 60, 70), field(80)]
    row = measure(fields, cells=True, groups=by_position("xxyy")).groups.tests.iloc[0]
    columns = ["measure", "unit", "mean_first", "mean_second", "cells_second", "n_second"]
    assert row[columns].tolist() == ["cable_length", "file", 30, 70, 4, 2]


@pytest.mark.parametrize(
    "other", [{"units": "um"}, {"units": None}, {"units": "voxel", "voxel_size": (2, 1, 1)}]
)
def test_different_units_share_no_test_and_no_plot(other):
    cells = [line(30, units="voxel", voxel_size=(1, 1, 1)), line(30, **other)]
    with pytest.raises(InputError, match="cannot share a test"):
        measure(cells, groups=by_position("xy"))
    panels = gpurecon.plot_measurements(measure(cells)).axes
    assert [len(axes.lines) for axes in panels if "radius" in axes.get_xlabel()] == [1, 1]


def test_files_are_found_by_folder_stem_or_image():
    listed = ["C:\\study\\wt\\a.swc", "ko/a.swc", "b.ome.tif", "c.1", "c.2", "D"]
    table = GroupTable.read(pd.DataFrame({"file": listed, "group": list("uvwxyz")}))
    files = ["/data/wt/a.swc", "/data/ko/a.swc", "b.swc", "c.1.swc", "c.2.swc", "d.swc"]
    assert table.assign(files)["group"].tolist() == list("uvwxyz")
    for files, message in [
        (["c.3.swc"], "is in no group"),
        (["other/a.swc"], "both .* fit"),
        (["wt/b.swc", "ko/b.swc"], "fits both"),
    ]:
        with pytest.raises(InputError, match=message):
            table.assign(files)


def test_likely_mistakes_in_the_table_are_named(caplog):
    table = pd.DataFrame({"file": range(4), "length": [1, 2, 3, 5]})
    compare_groups(table, by_position(["wt", "WT", "ko", "ko", "ko"], mouse=list("abcde")))
    for words in ("'wt' and 'WT' differ only in", "not measured: 4", "mouse is not used"):
        assert words in caplog.text
    with pytest.raises(InputError, match="3: has no animal"):
        compare_groups(table, by_position("xxyy", animal=["a", "b", "c", None]))
    with pytest.raises(InputError, match="listed in two groups"):
        compare_groups(table, by_position("xxyy").assign(file=[0, 1, 1, 2]))


def test_the_command_writes_tests_and_figures_and_keeps_text_as_text(tmp_path, rng):
    name = "=<b>$x^$&"
    groups = design([2] * 6, 3).replace("treated", name)
    for file in groups["file"]:
        random_tree(rng, 30).write_swc(tmp_path / "in" / file)
    groups.to_csv(tmp_path / "g.csv", sep=";", index=False)
    arguments = ["measure", "in", "-o", "out", "--groups", "g.csv", "--sholl-step", "2", "--cells"]
    script = (
        "import sys; from gpurecon.cli import main; "
        f"assert main({arguments}) == 0; assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    out = tmp_path / "out"
    assert set(pd.read_csv(out / "tests.csv")["second"]) == {f"'{name}"}
    assert list(pd.read_csv(out / "sholl_groups.csv"))[:4] == ["group", "radius", "mean", "sem"]
    report = (out / "report.html").read_text(encoding="utf-8")
    assert ("<b>" in report, "unit of replication is the animal" in report) == (False, True)
    for file in ("groups.svg", "sholl_groups.svg", "figures/cable_length.svg"):
        assert name in "".join(ElementTree.parse(out / file).getroot().itertext())
    markers = ElementTree.parse(out / "figures/cable_length.svg").findall(".//{*}use")
    assert sum("fill-opacity" in marker.get("style", "") for marker in markers) == 12  # the cells

    measure(tmp_path / "in").save(out)
    assert not [*out.rglob("*.svg"), *out.glob("tests.csv")]


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        (["control", "Control", "drug A", "drug_a"], ["control", "drug A"]),
        (["Aa", "aa", "wt", "wt"], ["Aa", "aa", "wt"]),
        (["Cre", "Cre", "cre", "cre"], ["Cre", "cre"]),
    ],
    ids=["slips", "genotypes", "the only groups"],
)
def test_spellings_of_one_group_are_merged_unless_they_may_be_meant(caplog, names, groups):
    assert GroupTable.read(by_position(names)).group_names == groups
    assert "differ only in case" in caplog.text


def test_a_tracing_without_types_is_no_cell_without_dendrites():
    cells = [line(length, types=[3, 3]) for length in (20, 30, 40, 50)] + [line(60)]
    result = measure(cells, types=[3], groups=by_position("xxyyy"))
    assert result.failures == ("4: its neurites have no types to choose from; leave out `types`",)
    assert result.groups.tests.loc[0, ["measure", "mean_second"]].tolist() == ["cable_length", 45]


def test_a_cell_whose_soma_was_missed_is_no_cell_without_dendrites():
    cells = [line(length, types=[3, 3]) for length in (20, 30, 40, 50)] + [line(60, types=[2, 2])]
    result = measure(cells, cells=True, types=[3], groups=by_position("xxyyy"))
    (failure,) = result.failures
    assert failure.startswith("4: no soma is marked")
    assert result.groups.tests.loc[0, ["measure", "mean_second"]].tolist() == ["cable_length", 45]

    cells[4] = line(60, types=[1, 2])  # with a soma, it is a cell that has no dendrites
    result = measure(cells, cells=True, types=[3], groups=by_position("xxyyy"))
    assert result.groups.tests.loc[0, "mean_second"] == pytest.approx(30)


def test_a_file_takes_no_row_of_another_folder_or_number(caplog):
    listed = ["wt/m1/a.swc", "ko/m1/b.swc", "cell.2", "images/c.tif"]
    table = GroupTable.read(pd.DataFrame({"file": listed, "group": ["wt", "ko", "ko", "ko"]}))
    for file in ("/data/ko/a.swc", "/data/ko/m1/a.swc", "cell.swc"):
        with pytest.raises(InputError, match="is in no group"):
            table.assign([file])
    assert table.assign(["/data/traced/c.swc"])["group"].tolist() == ["ko"]
    assert "the folders differ: images/c.tif for /data/traced/c.swc" in caplog.text


def test_a_key_in_capitals_and_a_column_of_replicate_numbers(tmp_path):
    (tmp_path / "groups.csv").write_text("Image Name,Group\na,x\nb,x\nc,y\nd,y\n")
    table = pd.DataFrame({"Image Name": list("abcd"), "replicate": 1, "length": [1, 2, 5, 6]})
    tests = compare_groups(table, tmp_path / "groups.csv", key="Image Name").tests
    assert tests[["measure", "difference"]].values.tolist() == [["length", -4]]
    with pytest.raises(InputError, match="cannot be named replicate"):
        compare_groups(table, tmp_path / "groups.csv", key="Image Name", measures=["replicate"])


def test_a_paired_test_counts_only_the_animals_that_it_uses():
    table = pd.DataFrame({"file": range(6), "length": [1, 2, 3, 5, 7, np.nan]})
    test = compare_groups(table, by_position("xxxyyy", animal=list("abcabc"))).tests.iloc[0]
    for side in ("first", "second"):
        assert [test[f"{n}_{side}"] for n in ("n", "animals", "cells", "dropped")] == [2, 2, 2, 1]
