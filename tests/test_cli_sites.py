"""`torchadmm fit --roster`: what the readers let out, and what each site is given."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

from tests.commands import design, houses, torchadmm
from tests.federation import NAMES
from tests.reading import write
from tests.witness import assert_same_view, witnessed
from torchadmm import load

TABLE = houses(150)
FIT = "--target price --alpha 0.01 --method proximal_newton"


def command(rank, hub, folder, flags, own):
    name = NAMES[rank]
    site = f"--roster {hub}/roster.toml --key {hub}/{name}.key --out {folder}/{name}.safetensors --timeout 30"
    return torchadmm(f"fit {folder}/{name}-data {site} {flags} {own if rank == 1 else ''}")


@pytest.fixture
def run(ranks, hubs, tmp_path):
    """Each site's view of a fit to these tables or texts. `own` are further flags of the second site."""

    def run(parts, flags=FIT, own=""):
        for name, part in zip(NAMES, parts, strict=False):
            if part is not None:
                write(tmp_path / f"{name}-data", part if isinstance(part, str) else part.to_csv(index=False))
        return ranks(3).run(witnessed, command, hubs(3).folder, tmp_path, flags, own)

    return run


def shared(table=TABLE, cut=50):
    return [table[:cut], table[cut:100], table[100:]]


def changed(column, rows, value):
    table = TABLE.astype({column: object})
    table.loc[rows, column] = value
    return shared(table)


def assert_refused(views, public, secret):
    first, own, last = views
    own.outcome.refuses(secret)
    for view in (first, last):
        view.outcome.refuses(public)
        assert "site 'cleveland'" in view.outcome.err and secret not in view.text and "-data" not in view.text


def test_every_site_gets_the_pooled_model_and_nothing_of_how_the_rows_are_shared(run, tmp_path):
    table = TABLE.assign(age=TABLE.age.mask(TABLE.index.isin([3, 45, 70])))
    flags = f"{FIT} --missing mean"
    before, after = run(shared(table), flags), run(shared(table, 40), flags)
    assert_same_view(before[2], after[2])
    pooled = torchadmm(f"fit {write(tmp_path / 'all.csv', table.to_csv(index=False))} {flags} --out {tmp_path}/all")
    for name, view in zip(NAMES, after, strict=False):
        assert view.outcome.code == 0 and (view.outcome.json["rows"], view.outcome.json["ranks"]) == (150, 3)
        assert view.outcome.json["objective"] == pytest.approx(pooled.json["objective"], rel=1e-6)
        np.testing.assert_allclose(
            load(tmp_path / f"{name}.safetensors").coef_, load(tmp_path / "all").coef_, atol=1e-4
        )
    assert ["missing values in 'age'" in view.outcome.err for view in after] == [True, True, False]


def test_libsvm_widths_are_found_by_sums(run, tmp_path):
    X = np.c_[design(TABLE), np.zeros((150, 600)), TABLE.index == 45]  # the row with the last feature moves
    dump_svmlight_file(X, TABLE.price, str(tmp_path / "all"), zero_based=False)
    lines, flags = (tmp_path / "all").read_text().splitlines(keepends=True), "--max-parameters-per-row 20 --alpha 0.01"
    before, after = (
        run(list(map("".join, shared(lines, cut))), f"{flags} --method proximal_newton") for cut in (50, 40)
    )
    assert_same_view(before[2], after[2], sums=5)
    assert load(tmp_path / "hungary.safetensors").n_features_in_ == 606
    assert_refused(run([None] * 3, flags, "--max-parameters-per-row 1"), "--max-parameters-per-row", "on 60 rows")


def test_a_site_reads_all_its_files_and_keeps_its_notes(run, tmp_path):
    for number, part in enumerate([TABLE[50:60], TABLE[60:100]]):
        write(tmp_path / f"cleveland-data/ward=canary/{number}.csv", f"A canary\n{part.to_csv(index=False)}\n,,,\n© me")
    write(tmp_path / "cleveland-data/canary.md", "skipped")
    first, own, _ = run([TABLE[:50], None, TABLE[100:]], f"{FIT} --ignore ward")
    assert own.outcome.code == 0, own.outcome.err
    assert first.outcome.json["rows"] == 150 and "canary" not in first.text + first.outcome.err
    assert all(note in own.outcome.err for note in ("canary.md", "text above it was skipped", "remarks below"))


@pytest.mark.parametrize(
    ("parts", "own", "public", "secret"),
    [
        (changed("age", [60], "canary"), "", "column 'age' has a cell that is not", "canary"),
        (changed("age", [60], None), "", "column 'age' has a missing value", "line 12"),
        (changed("town", [60, 61], "canary"), "", "--min-level-rows", "canary"),
        (changed("town", range(50, 100), [f"canary {n % 16}" for n in range(50)]), "", "per-row", "'town' gives 16"),
        ([TABLE[:50], TABLE[50:59], TABLE[100:]], "", "--min-rows", "9 rows"),
        ([TABLE[:50], "area,age,town,price\n1,2,a,3\ncanary,2\n", TABLE[100:]], "", "as a table", "canary"),
        ([TABLE[:50], TABLE[50:100].to_csv(index=False, header=False), TABLE[100:]], "", "lack a column", "'1', '2'"),
        ([TABLE[:50], "63.5,1,canary,price\n" * 20, TABLE[100:]], "", "may be a row of data", "canary"),
        ([TABLE[:50], "canary,price\nb,well\nc,price\n" * 9, TABLE[100:]], "", "may be a row of data", "canary"),
        ([TABLE[:50], None, TABLE[100:]], "", "its data cannot be found", "does not exist"),
        (shared(), "--alphas 17", "a flag is not valid", "--alphas needs"),
    ],
)
def test_the_others_learn_only_the_kind_of_a_refusal(run, parts, own, public, secret):
    views = run(parts, own=own)
    assert_refused(views, public, secret)
    assert "canary" not in views[0].text


def test_partial_participation_is_refused_with_its_reason(run):
    for view in run(shared(), own="--participation 0.5"):
        view.outcome.refuses("can isolate one's update")


def test_a_rare_level_serves_if_another_site_names_it_in_any_spelling(run, tmp_path):
    days = TABLE.town.map({"east": "2020-01-01", "north": "2020-01-02", "west": "2020-01-02"})
    days[50:100] = ["2020-01-01T00:00"] + ["2020-01-02"] * 49
    first, own, _ = run(shared(TABLE.assign(town=days)))
    assert own.outcome.code == 0 and "T00:00" not in first.text
    flags = f"{FIT} --out {tmp_path}/all"
    pooled = torchadmm(f"fit {write(tmp_path / 'all.csv', TABLE.assign(town=days).to_csv(index=False))} {flags}")
    assert own.outcome.json["objective"] == pytest.approx(pooled.json["objective"], rel=1e-6)


def test_a_column_with_a_few_values_in_all_is_not_summed(run):
    table = TABLE.assign(age=TABLE.age.where(TABLE.index == 60))
    assert_refused(run(shared(table), f"{FIT} --missing mean"), "the sum of column 'age'", "comes to 1")


def test_sites_whose_flags_or_columns_differ_are_named(run):
    for view in run(shared(), own="--alpha 0.5"):
        view.outcome.refuses("site 'basel' has 0.01, and site 'cleveland' has 0.5")
    for view in run([TABLE[:50], TABLE[50:100].drop(columns="age"), TABLE[100:]]):
        view.outcome.refuses("a file of site 'cleveland' has no column 'age', which a file of site 'basel' has")


def test_a_small_site_with_one_row_of_a_text_class_passes_the_defaults(run, tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.standard_normal((146, 10))).add_prefix("x").assign(ill=rng.choice(["yes", "no"], 146))
    table.loc[50:95, "ill"] = ["no"] + ["yes"] * 45
    config = write(tmp_path / "site.toml", f"log = '{tmp_path}/sent.log'\nmin-rows = 46\n")
    views = run(
        [table[:50], table[50:96], table[96:]], "--target ill --loss logistic --cv 5 --alphas 2", f"--config {config}"
    )
    assert [view.outcome.code for view in views] == [0] * 3
    assert "yes" in (log := (tmp_path / "sent.log").read_text()) and '\\"no\\"' not in log


def test_all_start_from_the_first_sites_model(run, tmp_path):
    cold = run(shared(), f"{FIT} --method admm --metric diagonal")[0].outcome.json
    warm = run(shared(), f"{FIT} --method admm --metric diagonal --warm-start {tmp_path}/basel.safetensors")
    assert warm[1].outcome.json["n_iter"] < cold["n_iter"]


def test_flags_that_contradict_each_other_are_refused_before_torch_loads(hubs, tmp_path):
    roster, key = hubs(3).folder / "roster.toml", hubs(3).folder / "basel.key"
    site = f"--roster {roster} --key {key}"
    cases = {
        "--min-rows 5": "--min-rows needs --roster",
        f"--roster {roster}": "--roster needs --key",
        f"{site} --workers 2": "a site is one process",
        f"{site} --out {key}": "would overwrite the input",
        f"{site} --log {roster}": "would overwrite the input",
        f"{site} --log {tmp_path}/a.csv": "would overwrite the input",
        f"{site} --log m --out m": "name the same file",
        f"{site} --max-parameters-per-row 0": "above 0",
        f"--roster {roster} --key {hubs(3).folder}/hub.key": "is the hub's key",
        site: "under torchrun",
    }
    write(tmp_path / "a.csv", TABLE.to_csv())
    script = f"""import os, sys, torchadmm.cli
for flags in {list(cases)}:
    os.environ.update(dict(RANK="0", WORLD_SIZE="1") if flags == {site!r} else ())
    assert torchadmm.cli.main(["fit", {str(tmp_path / "a.csv")!r}, *flags.split()]) == 2
assert "torch" not in sys.modules"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(cause in line for cause, line in zip(cases.values(), done.stderr.splitlines(), strict=True)), done.stderr


def test_sites_settle_identifiers_dates_and_marks_without_sending_them(run, tmp_path):
    rows = np.arange(len(TABLE))
    days = pd.Timestamp("2031-01-01") + pd.to_timedelta(rows, "D")
    table = TABLE.assign(
        patient_id=770_000 + rows,
        name=[f"secret{row}x" for row in rows],
        seen=days.strftime("%d/%m/%Y"),
        mass=[f"{61 + row}.25 kg" for row in rows],
    )
    views = run(shared(table), f"{FIT} --auto")
    pooled = torchadmm(
        f"fit {write(tmp_path / 'all.csv', table.to_csv(index=False))} {FIT} --auto --out", tmp_path / "m"
    )
    for view in views:
        assert "--ignore patient_id,name --dates seen" in view.outcome.json["auto_flags"]
        assert view.outcome.json["objective"] == pytest.approx(pooled.json["objective"], rel=1e-6)
        assert not any(word in view.text for word in ("secret", "2031", "7700", ".25 kg"))
