"""The queue of questions, undo and the journal."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpurecon
from gpurecon import Forest, InputError
from gpurecon.assembly.editing.extension import nearest_node
from gpurecon.assembly.editing.join_file import write_joins
from gpurecon.proofreading import Proofreading
from gpurecon.proofreading.growth import Growth, clicked_branch
from gpurecon.proofreading.image import TracedImage
from gpurecon.structures.joins import Joins
from gpurecon.structures.volume import LazyArray


def write_scene(folder):
    """An axon of 200 nodes from a soma, a piece beyond its tip, and two pieces elsewhere."""
    starts = [(0, 0), (0, 203), (50, 0), (50, 43)]
    sizes = [200, 100, 40, 40]
    points = [
        [4, y, x + n] for (y, x), size in zip(starts, sizes, strict=True) for n in range(size)
    ]
    parent = np.arange(380) - 1
    parent[[0, 200, 300, 340]] = -1
    probabilities = {
        (20, 19): 0.8,
        (180, 179): 0.55,
        (199, 200): 0.3,
        (250, 249): 0.6,
        (339, 340): 0.5,
    }
    joins = Joins(np.array(list(probabilities)), np.array(list(probabilities.values())))
    forest = Forest(points, parent, types=[1] + [2] * 379, units="voxel", joins=joins)
    forest.write_swc(folder / "a.swc")
    write_joins(forest, folder / "a.joins.csv")
    return folder / "a.swc"


@pytest.fixture
def tracing(tmp_path):
    return write_scene(tmp_path)


def asked(session):
    return [(q.kind, nearest_node(session.forest, q.place[:3])) for q in session.questions]


def snapshot(session):
    forest = session.forest
    arrays = forest.points, forest.parent, forest.types, forest.radii, forest.joins.probability
    return [array.tolist() for array in arrays], session.question, session.questions


def test_the_most_cable_at_risk_comes_first_and_then_the_tips(tracing):
    with Proofreading(tracing) as session:
        assert asked(session) == [("join", 20), ("open", 199), ("join", 180), ("tip", 199)]
        risks = [question.cable_at_risk for question in session.questions[:3]]
        assert risks == pytest.approx([0.2 * 179, 0.3 * 99, 0.45 * 19])
        session.choose(310)
        assert asked(session) == [("open", 339), ("tip", 339), ("tip", 300)]


def test_an_answer_brings_new_questions_and_takes_others_away(tracing):
    with Proofreading(tracing) as session:
        session.keep()
        session.flip()  # the piece beyond the tip is joined on
        assert asked(session) == [("join", 180), ("join", 250), ("tip", 299)]
        session.flip()  # and cut off again, with more
        assert asked(session) == [("tip", 179)]
        session.keep()
        assert (session.question, session.answered) == (None, 4)
        with pytest.raises(InputError, match="no question is left"):
            session.keep()


@pytest.mark.parametrize(
    ("provenance", "tips"), [({}, {20, 99}), ({"seeds": [[0, 0, 0]]}, {0, 19})]
)
def test_a_cut_neuron_stays_with_its_seed_or_else_its_longer_part(tmp_path, provenance, tips):
    line = Forest(
        [[0, 0, x] for x in range(100)], np.arange(100) - 1, units="voxel", provenance=provenance
    )
    line.in_units("um", (2, 2, 2)).write_swc(tmp_path / "a.swc")
    write_joins(line, tmp_path / "a.joins.csv")
    with Proofreading(tmp_path / "a.swc") as session:
        session.edit("cut_edge", node=20)
        assert {node for _, node in asked(session)} == tips


def test_a_skipped_question_comes_last_and_stays_there(tracing):
    with Proofreading(tracing) as session:
        session.skip()
        session.keep()
        assert asked(session) == [("join", 180), ("tip", 199), ("join", 20)]


@pytest.mark.parametrize("goes_on", [False, True])
@pytest.mark.parametrize("place", [0, 1])  # a join that was made, and one that was not
def test_an_answer_means_the_same_however_the_place_was_traced(tracing, place, goes_on):
    with Proofreading(tracing) as session:
        session.show(session.questions[place].place)
        first, second = session.question.nodes
        session.answer(goes_on)
        tree = session.forest.tree_labels()
        assert (tree[first] == tree[second]) == goes_on


def test_what_cannot_be_told_is_not_asked_again_and_keeps_its_doubt(tracing):
    with Proofreading(tracing) as session:
        first, forest = session.question, session.forest
        session.cannot_tell()
        assert session.forest is forest
        session.skip()
    with Proofreading(tracing) as session:
        assert (session.undecided, session.number) == ([first], 3)
        assert first not in session.questions
        session.show(first.place)
        session.answer(True)
        assert session.undecided == []
        session.undo()
        session.undo()
        assert (session.question, session.number) == (first, 1)


def write_neighbours(folder, probabilities):
    """Two axons of 300 nodes side by side, of which the first has a soma."""
    points = [[4, y, x] for y in (0, 3) for x in range(300)]
    parent = np.where(np.arange(600) % 300, np.arange(600) - 1, -1)
    joins = Joins(
        np.array([pair for pair, _ in probabilities]), np.array([p for _, p in probabilities])
    )
    forest = Forest(points, parent, types=[1] + [2] * 599, units="voxel", joins=joins)
    forest.write_swc(folder / "a.swc")
    write_joins(forest, folder / "a.joins.csv")
    return folder / "a.swc"


@pytest.mark.parametrize(
    "repeats",
    [
        [((50, 350), 0.9), ((100, 400), 0.8), ((150, 450), 0.7)],  # one merge
        [((50, 49), 0.1), ((70, 69), 0.2), ((90, 89), 0.3)],  # one split
        [((50, 350), 0.9), ((59, 58), 0.2)],  # one crossing
    ],
)
def test_one_thing_is_not_asked_twice_in_a_row(tmp_path, repeats):
    tracing = write_neighbours(tmp_path, [*repeats, ((240, 239), 0.9), ((280, 279), 0.9)])
    nodes = []
    for _ in range(len(repeats) + 2):
        with Proofreading(tracing) as session:  # the journal knows what was asked
            nodes.append(asked(session)[0][1])
            session.keep()
    assert nodes[:4] == [50, 240, repeats[1][0][0], 280]
    assert len(set(nodes)) == len(nodes)  # and none is left out


def test_a_pair_that_was_proposed_twice_is_one_join(tmp_path):
    with Proofreading(write_neighbours(tmp_path, [((50, 49), 0.1), ((49, 50), 0.8)])) as session:
        assert len(session.forest.joins) == 1
        assert session.question.doubt == pytest.approx(0.2)


def test_the_neuron_outlasts_the_deletion_of_earlier_rows(tracing):
    with Proofreading(tracing) as session:
        session.choose(350)
        session.edit("delete_tree", node=0)
        assert asked(session) == [("open", 139), ("tip", 179), ("tip", 140)]
        for _ in range(3):
            session.edit("delete_tree", node=0)
        assert (len(session.forest), session.question) == (0, None)


def test_a_branch_that_ends_at_another_tree_asks_whether_to_join_it(tracing):
    with Proofreading(tracing) as session:
        image = TracedImage.blank(session.forest)
        session.add(clicked_branch(session.forest, image, 10, (4, 47, 10)))
        assert (session.question.kind, session.question.cable) == ("open", pytest.approx(39))
        session.flip()
        assert session.forest.tree_lengths() == pytest.approx([199 + 50 + 39, 99, 39], abs=0.5)


def test_undo_goes_back_further_than_memory_does_and_after_reopening(tracing):
    with Proofreading(tracing) as session:
        before = []
        for node in range(100, 125):
            before.append(snapshot(session))
            session.edit("cut_edge", node=node)
    with Proofreading(tracing) as session:
        while before:
            session.undo()
            assert snapshot(session) == before.pop()
        with pytest.raises(InputError, match="nothing to undo"):
            session.undo()


def twig(session, row):
    points = session.forest.points[row] + np.outer(range(15), (0, 1 / 3, 1))
    tree = Forest(points, np.arange(15) - 1, joins=Joins(np.array([[1, 0]]), np.array([0.5])))
    session.add(Growth(row, tree, meetings=((14, 0),)))


STEPS = [
    *(lambda s, _, name=name: getattr(s, name)() for name in ("keep", "flip", "skip", "undo")),
    lambda s, _: s.cannot_tell(),
    *(
        lambda s, row, name=name: s.edit(name, node=row)
        for name in ("cut_edge", "delete_branch", "delete_tree", "set_soma", "reroot")
    ),
    lambda s, row: s.edit("set_type", node=row, kind="dendrite"),
    lambda s, row: s.edit("move_soma", node=row, position=np.array([1.1, 2, 3])),
    lambda s, row: s.edit("join_nodes", first=row, second=np.int64(0)),
    lambda s, row: s.show(s.forest.points[row]),
    Proofreading.choose,
    twig,
]


@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 379)), min_size=5, max_size=12))
def test_any_steps_are_found_again_and_the_input_is_untouched(tmp_path_factory, steps):
    tracing = write_scene(tmp_path_factory.mktemp("steps"))
    content = tracing.read_bytes()
    with Proofreading(tracing) as session:
        for step, row in steps:
            before = snapshot(session)
            try:
                if len(session.forest):
                    step(session, row % len(session.forest))
            except InputError:
                assert snapshot(session) == before
        last = snapshot(session)
    with Proofreading(tracing) as session:
        assert snapshot(session) == last
    assert tracing.read_bytes() == content


def test_a_journal_of_format_1_is_replayed(tracing):
    Proofreading(tracing).close()
    with tracing.with_suffix(".journal.jsonl").open("a") as journal:
        journal.write(
            '{"action":"swap_joins","arguments":{"undone":[],"made":[[199,200]]},"neuron":0}\n'
            '{"action":"cut_edge","arguments":{"node":7},"neuron":0,"place":null}\n'
            '{"action":"undo"}\r\n\n'
            '{"action":"check_tip","place":[4.0,0.0,302.0]}'
        )
    with Proofreading(tracing) as session:
        assert session.forest.tree_lengths().tolist() == [302, 39, 39]
        assert "tip" not in dict(asked(session))


def test_a_line_that_a_crash_cut_short_is_dropped(tracing):
    with Proofreading(tracing) as session:
        session.keep()
        first = snapshot(session)
        session.flip()
    journal = session.journal.path
    journal.write_bytes(journal.read_bytes()[:-9])
    with Proofreading(tracing) as session:
        assert snapshot(session) == first
        session.skip()
    assert len([json.loads(line) for line in journal.read_text().splitlines()]) == 3


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format_version": 1', '"format_version": 2', "upgrade"),
        ("proofreading journal", "notes", "no proofreading journal"),
        ('"tracing": "', '"tracing": "0', "another tracing"),
        ('{"action":"confirm', '["action":"confirm', "line 2 is damaged"),
        ("confirm_joins", "paint", "line 2 is damaged"),
        ("[199,200]", "[199,900]", "line 3 is damaged"),
    ],
)
def test_a_journal_that_does_not_fit_is_refused_and_left_alone(tracing, old, new, words):
    with Proofreading(tracing) as session:
        session.keep()
        session.flip()
    journal = session.journal.path
    journal.write_text(text := journal.read_text().replace(old, new))
    for _ in range(2):  # the first refusal must release the lock
        with pytest.raises(InputError, match=words):
            Proofreading(tracing)
    assert journal.read_text() == text


def test_a_step_that_cannot_be_written_is_not_made(tracing, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    with Proofreading(tracing) as session:
        before = snapshot(session)
        with monkeypatch.context() as patch:
            patch.setattr("os.fsync", full_disk)
            with pytest.raises(InputError, match="free some space"):
                session.flip()
        assert snapshot(session) == before
    with Proofreading(tracing) as session:
        assert snapshot(session) == before


def test_two_viewers_do_not_share_a_journal(tracing):
    with Proofreading(tracing), pytest.raises(InputError, match="in use"):
        Proofreading(tracing)


def test_the_result_keeps_its_doubts_and_never_replaces_the_input(tracing, tmp_path):
    with Proofreading(tracing) as session:
        session.keep()
        session.flip()
        with pytest.raises(InputError, match="also an input"):
            session.save(tracing)
        session.save(tmp_path / "b.swc")
        left = [question.place for question in session.questions]
    assert gpurecon.read_swc(tmp_path / "b.swc").provenance["corrections"]
    with Proofreading(tmp_path / "b.swc") as session:
        assert [question.place for question in session.questions] == left


def test_a_tracing_from_elsewhere_is_scored_once_and_read_only_along_its_cable(tmp_path):
    boxes = []

    def read(box):
        boxes.append(box)
        z, y, x = np.ogrid[box]
        return ((z == 4) & (y == 4) & (x != 49)).astype(np.uint8)

    image = LazyArray((5000,) * 3, np.dtype(np.uint8), read)
    Forest([[4, 4, x] for x in range(100)], np.arange(100) - 1).write_swc(tmp_path / "a.swc")
    for _ in range(2):
        with Proofreading(tmp_path / "a.swc", image) as session:
            joins = session.forest.joins
            assert joins.nodes[joins.probability.argmin(), 0] == pytest.approx(50, abs=1)
    assert len(boxes) == 2


@pytest.mark.parametrize("place", [(np.nan, 0, 0), (1, 2), (1, 2, 3, 4), (), ("z", 1, 2), None])
def test_what_is_no_place_is_not_journalled(tracing, place):
    with Proofreading(tracing) as session:
        with pytest.raises(InputError, match="is no place"):
            session.show(place)
        assert session.journal.entries == []


@pytest.mark.parametrize("line", ["{", '{"action": "paint"}'])
def test_blank_lines_count_in_the_number_of_a_damaged_one(tracing, line):
    Proofreading(tracing).close()
    with tracing.with_suffix(".journal.jsonl").open("a") as file:
        file.write(f"\n \n{line}\n")
    with pytest.raises(InputError, match="line 4 is damaged"):
        Proofreading(tracing)
