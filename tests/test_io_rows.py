"""Which lines are rows, and which fields are which columns, at the fit and after it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.reading import assert_same, dense, read, read_on_rank, write
from torchadmm.errors import InputError
from torchadmm.io.schema import Schema


@pytest.fixture
def save(tmp_path):
    return lambda text, suffix="": write(tmp_path / f"{len(list(tmp_path.iterdir()))}{suffix}", text)


@pytest.mark.parametrize(
    ("fitted", "target", "new", "kept"),
    [
        ("u,v,y\n1,2,3\n", "y", "u,v\n,\n1,2\n\n,\n", [0, 1, 0]),
        ("u,v,y\n1,2,3\n", "y", 'u\tv\r\n1\t2\r\n\t\r\n""\t""', [1, 0, 0]),
        ("u,v,y\n1,2,3\n", "y", "u;v\n;\n", [0]),
        ("u,y\n1,3\n", "y", 'u\n\n1\n""\n \n\n', [0, 1, 0]),
        ("u,y\n1,3\n", "y", "u\n1\n\n1\n", [1, 0, 1]),
        ("1,2,3\n", "3", ",\n1,2\n,\n", [0, 1, 0]),
        ("1,3\n", "2", "\n1\n\n", [0, 1]),
    ],
)
def test_an_empty_row_is_a_row_to_predict(save, fitted, target, new, kept):
    model, path = read(save(fitted), target=target), save(new)
    for policy in "error", "drop":
        data = read(path, schema=model.schema, labelled=False, missing=policy)
        assert data.kept.tolist() == kept and "rows were dropped" in str(data.notes)
    filled = read(path, schema=model.schema, labelled=False, missing="mean")
    assert filled.X.tolist() == model.X.tolist() * len(kept)


@pytest.mark.parametrize(
    ("fitted", "new"), [("1,2,3\n", "NA,NA\n1,2\n"), ("1,2,3\n", "0,1,2\n1,2,3\n"), ("a,b,1\n", "a,b\n" * 2)]
)
def test_a_first_row_is_not_lost_as_a_header(save, fitted, new):
    schema = read(save(fitted), target="3", missing="mean").schema
    assert read(save(new), schema=schema, labelled=False).kept.size == 2


def test_a_first_row_is_not_lost_as_a_comment(save):
    model = read(save("#f00,1,2\nred,2,3\n#f00,3,4\n"), target="3", missing="mean")
    assert model.y.tolist() == [2, 3, 4]
    for first in "#f00,1", "#0f0,1", "#N/A,1":
        assert read(save(f"{first}\nred,2\n"), schema=model.schema, labelled=False).kept.size == 2
    for comment, row in ("#1,2,3", "4,5,6"), ("#name,2019,2020", "a,5,6"):
        assert read(save(f"{comment}\n{row}\n"), target="3").y.tolist() == [6]
    with pytest.raises(InputError, match=r"line 1.*#DIV/0!"):
        read(save("#DIV/0!,1\n2,3\n4,5\n"), target="2")


@pytest.mark.parametrize(("fitted", "target", "row"), [("1,2\n", "2", "5"), ("1 1:1\n", None, "1:5")])
def test_blank_lines_at_the_end_are_not_rows(save, fitted, target, row):
    schema = read(save(fitted), target=target).schema
    data = read(path := save(f"{row}\n\n{row} \n\n \n"), schema=schema, labelled=False)
    assert data.kept.size == 3 and f"blank lines were skipped: 2 in {path}." in data.notes


@pytest.mark.parametrize("text", ["1 2\n3 4 \n5 6 \n", "1,2\n3,4,\n5,6,\n", "1 2 \n3 4 \n5 6\n"])
def test_separators_at_the_end_of_some_lines_cost_no_row(save, text):
    data = read(save(text), target="2")
    assert (data.X.tolist(), data.y.tolist()) == ([[1], [3], [5]], [2, 4, 6])


def test_an_empty_last_column_is_a_column_where_the_model_needs_it(save):
    schema = read(save("1,2,3\n"), target="1", missing="mean").schema
    assert read(save("5,\n"), schema=schema, labelled=False).X.tolist() == [[5, 3]]


def test_files_without_names_that_differ_in_width_get_a_note(save):
    paths = save("1,2,3\n"), save("1,2\n")
    assert f"2 in {paths[1]}, 3 in {paths[0]}" in str(read(*paths, target="1", ignore="3").notes)


@pytest.mark.parametrize(
    ("text", "target", "cause"),
    [
        ("x,y\na,1,5\nb,2,5\n", "y", "starts with its name"),
        ('"x" "y"\n"a \\"b\\" c" 1\n"d" 2\n', "y", 'must be written ""'),
        ("2 10:30\n4 11:30\n", "1", "--format csv"),
    ],
)
def test_a_doubtful_layout_is_refused_with_its_remedy(save, text, target, cause):
    with pytest.raises(InputError, match=cause):
        read(save(text), target=target)


def test_skipped_lines_are_counted_alike_on_any_ranks(save, ranks):
    path = save('x,t,y\n1,"a\n\nb",2\n\n' + "3,c,4\n" * 5 + ",,\nx,t,y\n\n5,c,6\n" + "7,c,8\n" * 5 + "\n")
    data = read(path, target="y")
    for what, count in ("empty rows", 1), ("copies of the header", 1):
        assert f"{what} were skipped: {count} in {path}." in data.notes
    assert ranks(4).run(read_on_rank, [path], {"target": "y"})[0].notes == data.notes


@pytest.mark.parametrize(
    ("order", "new", "options", "labelled"),
    [
        ("yuv", "uv", {}, False),
        ("uyv", "uv", {}, False),
        ("yuvi", "yuvi", {}, True),
        ("yuvi", "uv", {}, False),
        ("yuvi", "yuv", {}, True),
        ("yuvi", "uvi", {"ignore": "3"}, False),
        ("iuvy", "iuv", {}, False),
        ("iuvy", "uvy", {}, True),
        ("uvy", "iuvy", {"ignore": "1"}, True),
        ("uvy", "yuv", {"target": "1"}, True),
    ],
)
def test_columns_without_names_keep_their_meaning(save, tmp_path, order, new, options, labelled):
    cells = {"u": 10, "v": 20, "y": 30, "i": 40}
    ignored = [str(order.index("i") + 1)] if "i" in order else []
    fitted = save(",".join(str(cells[name]) for name in order))
    schema = read(fitted, target=str(order.index("y") + 1), ignore=ignored).schema
    np.save(tmp_path / "new.npy", [[cells[name] for name in new]])
    for path in save(",".join(str(cells[name]) for name in new)), tmp_path / "new.npy":
        data = read(path, schema=schema, labelled=labelled, **options)
        assert data.X.tolist() == [[10, 20]] and (not labelled or data.y.tolist() == [30])
        assert ("were read as the model's" in str(data.notes) or "not as wide" in str(data.notes)) == (new != order)


def test_columns_whose_places_are_open_are_refused(save):
    schema = read(save("5,6,7\n"), target="1", ignore="3").schema
    for new in "6,7\n", "4,5,6,7\n":
        with pytest.raises(InputError, match=r"files had 3.*--ignore"):
            read(save(new), schema=schema, labelled=False)
    with pytest.raises(InputError, match="different columns"):
        read(save("5,6,7\n"), save("6\n"), schema=schema, labelled=False)
    with pytest.raises(InputError, match="has no header"):
        read(save("5,6,7\n"), schema=read(save("0,1,2\n5,6,7\n"), target="0").schema)
    assert "in their order" in str(read(save("6,7\n"), schema=replace(schema, positions=None)).notes)


@pytest.mark.parametrize(
    "text",
    [
        '"x" "y"\n"4" 1 2\n"9" 3 4\n',
        '"x","y"\n"Mazda RX4",1,2\n"Fiat, 128",3,4\n',
        '"","x","y"\n"1",1,2\n"2",3,4\n',
        '"x" "y"  \n"4" 1 2  \n"9" 3 4  \n',
        "x y\nTP53 1 2\nEGFR 3 4\n",
        "x y\n17 1 2\n4 3 4\n",
        "x\ty\n7\t1\t2\n5\t3\t4\n",
        "x,y\n0,1,2\n1,3,4\n",
        "   x  y\n0  1  2\n1  3  4\n",
    ],
)
def test_row_names_are_left_out(save, ranks, text):
    data = read(path := save(text), target="y")
    assert (data.X.tolist(), data.y.tolist()) == ([[1], [3]], [2, 4]) and "left out" in str(data.notes)
    assert_same(ranks(3).run(read_on_rank, [path], {"target": "y"}), data)
    assert read(save('"x"\n"1" 5\n"2" 6\n'), schema=data.schema).X.tolist() == [[5], [6]]


def test_a_separator_within_a_lone_column_makes_no_row_names(save):
    schema = read(save("x,y\nNew York,1\nSan Jose,2\n"), target="y").schema
    assert dense(read(save("x\nNew York\nSan Jose\n"), schema=schema).X).tolist() == [[1, 0], [0, 1]]
    with pytest.raises(InputError):
        read(save("x\n1,5\n2,5\n"), schema=read(save("x,y\n1,1\n"), target="y").schema)


@pytest.mark.parametrize(
    ("text", "target", "ignore"),
    [
        ("y,x,t\n2,1,2024-05-01 10:30\n", "y", "t"),
        ("2,1,2024-05-01 10:30\n", "1", "3"),
        ("2024-05-01 10:30,1,2\n", "3", "1"),
        ("y x t\n2 1 10:30\n", "y", "t"),
        ("y;x;t\n2;1;Mon 3:1\n", "y", "t"),
        ("t\tx\ty\n10:30\t1\t2\n", "y", "t"),
    ],
)
def test_a_table_with_colons_is_not_libsvm(save, text, target, ignore):
    data = read(save(text), target=target, ignore=ignore)
    assert (data.X.tolist(), data.y.tolist()) == ([[1]], [2])


def test_bare_numbers_are_what_the_model_was_fitted_on(save):
    path = save("5\n6\n")
    assert read(path, schema=read(save("1,2\n"), target="2").schema, labelled=False).X.tolist() == [[5], [6]]
    assert dense(read(path, schema=read(save("1 1:2\n")).schema, labelled=False).X).tolist() == [[0], [0]]


def test_a_blank_libsvm_line_is_a_row_where_lines_have_no_labels(save):
    bare, labelled = save("\n1:5\n# a comment\n \nqid:1\n1:6\n"), save("1 1:7\n\n1\n")
    data = read(bare, labelled, schema=Schema(n_features=1, index_base=1), labelled=False)
    assert dense(data.X).ravel().tolist() == [0, 5, 0, 0, 6, 7, 0]
    assert data.notes == (
        f"blank lines were skipped: 1 in {labelled}.",
        f"query ids (qid) were skipped: 1 in {bare}.",
        f"blank lines were read as rows of zeros, as no line has a label, in {bare}.",
    )


def test_the_index_base_is_the_models_unless_it_is_given(save):
    fitted, new = save("1 1:1 2:1\n"), save("1 0:5 1:6\n")
    schema = read(fitted).schema
    data = read(new, schema=schema)
    assert dense(data.X).tolist() == [[6, 0]] and "--index-base 0" in str(data.notes)
    assert dense(read(new, schema=schema, index_base=0).X).tolist() == [[5, 6]]
    assert dense(read(new, schema=read(fitted, index_base=0).schema).X).tolist() == [[5, 6, 0]]
    assert "--index-base 1" in str(read(fitted, schema=read(new).schema).notes)
    assert "--index-base 0" in str(read(fitted, schema=Schema(n_features=3)).notes)
    with pytest.raises(InputError, match="--index-base does not apply"):
        read(save("x,y\n1,2\n"), target="y", index_base=0)
