import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import laplacian_kernel
from sklearn.svm import SVC

from gpurecon import InputError, spines
from gpurecon.spines.classes.fitting import Examples
from gpurecon.spines.shapes.columns import CHORDS, CLASSIC, feature_matrix

MERGED = "manual_classification/manual_classification_merged_reduced.json"


@pytest.fixture
def table(rng):
    kind = np.arange(60) % 3
    chords = np.exp(-((np.arange(100) - 20 - 25 * kind[:, None]) ** 2) / 200) + 0.1 * rng.random(
        (60, 100)
    )
    values = np.hstack([rng.lognormal(kind[:, None], 0.2, (60, 11)), chords])
    files = [f"dendrite{number // 10}/{number}.off" for number in range(60)]
    frame = pd.DataFrame(values, columns=[*CLASSIC, *CHORDS])
    return frame.assign(file=files, **{"class": np.array(["a", "b", "c"])[kind]})


def test_accuracy_on_the_consensus_and_the_shipped_model(spine_data, published_features):
    fit = spines.fit_classifier(published_features, spine_data / MERGED)
    assert fit.accuracy >= 0.79
    shipped = spines.SpineClassifier.load()
    assert len(shipped.columns) == 11  # callers of `predict` pass that many
    np.testing.assert_allclose(shipped.weights, fit.model.weights, atol=0.02)
    np.testing.assert_array_equal(shipped.vectors, np.eye(11))
    classic = published_features[["file", *CLASSIC]]  # all that the first release measured
    for model in (None, spines.SpineClassifier.load()):
        assert spines.classify_spines(classic, model).equals(
            spines.classify_spines(classic, shipped)
        )


def test_consensus_gives_the_published_classes(spine_data):
    ours = spines.consensus(spine_data.glob("manual_classification/*_[1-8].json"))
    both = spines.read_labels(spine_data / MERGED).merge(ours, on="file")
    assert (len(both), (both["class_x"] == both["class_y"]).all()) == (294, True)


def test_a_tie_is_an_outlier(tmp_path, command):
    (tmp_path / "a.json").write_text(json.dumps({"groups": {"Thin": ["d\\1.off", "d\\2.off"]}}))
    (tmp_path / "b.csv").write_text("File;Class\nd/1.off;THIN\nd/2.off;stubby\n", "utf-16")
    command(
        "spines", "consensus", tmp_path / "a.json", tmp_path / "b.csv", "-o", tmp_path / "c.csv"
    )
    assert pd.read_csv(tmp_path / "c.csv")["class"].tolist() == ["thin", "outlier"]


@pytest.mark.parametrize(
    ("kernel", "peer"),
    [
        ("linear", "linear"),
        ("rbf", "rbf"),
        ("laplacian", lambda a, b: laplacian_kernel(a, b, gamma=0.1)),
        ("intersection", lambda a, b: np.minimum(a[:, None], b).sum(2)),
    ],
)
def test_a_stored_model_predicts_as_scikit_learn_does(table, kernel, peer, tmp_path, rng):
    values, classes = feature_matrix(table, CLASSIC), rng.permutation(table["class"].to_numpy(str))
    Examples(values, classes, np.arange(60), CLASSIC, kernel, 0).fitted().save(tmp_path / "m.json")
    standard = (values - values.mean(0)) / values.std(0)
    theirs = SVC(kernel=peer, gamma=0.1).fit(standard, classes).predict(standard)
    assert (spines.classify_spines(table, tmp_path / "m.json")["class"] == theirs).mean() > 0.96


def test_fit_classify_and_cluster_as_commands(table, tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("f.csv")
    assert "1.000" in command("spines", "fit", "f.csv", "--labels", "f.csv", "-o", "fit")[1]
    command("spines", "classify", "f.csv", "--model", "fit/model.json", "-o", "c.csv")
    assert pd.read_csv("c.csv")["class"].tolist() == table["class"].tolist()
    assert "3 clusters" in command("spines", "cluster", "f.csv", "--labels", "f.csv", "-o", "k")[1]
    assert pd.read_csv("k/shares.csv").filter(like="share").max(axis=1).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"choose": "silhouette", "feature_set": "both"},
        {"choose": 3, "device": "simgpu"},
        {"method": "dbscan", "distance": "jensenshannon", "choose": 0.2},
    ],
)
def test_clusters_are_the_true_groups(table, options):
    found = spines.cluster_spines(table, **options)
    assert adjusted_rand_score(found.spines["cluster"], table["class"]) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "upgrade"),
        ({"weights": [[1]]}, "damaged"),
        ({"format": "x"}, "not a"),
    ],
)
def test_a_bad_model_is_refused(tmp_path, change, message):
    spines.SpineClassifier.load().save(path := tmp_path / "m.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        spines.SpineClassifier.load(path)
