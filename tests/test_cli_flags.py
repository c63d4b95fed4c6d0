"""Flags and configuration files."""

import subprocess
import sys
from pathlib import Path

import pytest

import torchadmm as package
from tests.commands import torchadmm
from torchadmm.cli import rank
from torchadmm.cli.options import COMMANDS, ESTIMATORS, READING, SOLVER, flag
from torchadmm.cli.parser import parse
from torchadmm.io.options import ReadOptions
from torchadmm.metrics.measurement import METRICS
from torchadmm.problems.linear.options import METHODS
from torchadmm.solvers.admm.inner import SOLVERS

ROOT = Path(__file__).parent.parent
TOML = '# café\nloss = "logistic"\nl1_ratio = 1\nignore = ["né", "b"]\nstandardize = true\n'


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def options(line):
    return {name: value for name, value in parse(line.split())[1].items() if name not in ("words", "config")}


def test_help_and_mistakes_load_nothing_heavy():
    script = """
import contextlib, sys
from torchadmm.cli import main
for line in ("--help", "fit --help", "--version", "fit x --alpah 1", "fit x --out no/m", "fit x --workers 2"):
    with contextlib.suppress(SystemExit):
        assert main(line.split()) == 2
assert not {"torch", "sklearn", "numpy", "pyarrow"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert "--x-solver" in done.stdout and f"torchadmm {package.__version__}" in done.stdout


def test_every_option_has_a_flag():
    flags = COMMANDS["fit"].options
    for name in {*ESTIMATORS.values(), "GroupLasso", "LassoCV"}:
        assert set(getattr(package, name)().get_params()) - set(flags) == {"callback", "distributed"}
    assert {*READING, "auto", "numeric_target"} == set(vars(ReadOptions()))  # the last follows from --loss
    choices = {"method": METHODS, "metric": ("auto", *METRICS, "hessian"), "x_solver": ("auto", *SOLVERS)}
    for name, words in choices.items():
        assert SOLVER[name].help.endswith(f": {', '.join(words)}")
        assert all(SOLVER[name].parse(name, word) == word for word in words)


def test_every_flag_is_in_the_manual():
    manual = (ROOT / "docs/cli.md").read_text()
    assert [flag(name) for command in COMMANDS.values() for name in command.options if flag(name) not in manual] == []


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "--no-fit-intercept --max-iter 1e3 --loss Logistic",
            {"fit_intercept": False, "max_iter": 1000, "loss": "logistic"},
        ),
        ('--ignore a,b --ignore "c,d"', {"ignore": ("a", "b", "c,d")}),
        ("--bounds -1e-3:", {"bounds": (-1e-3, float("inf"))}),
        ("--bounds town=west=0:1,age=-2:2", {"bounds": {"town=west": (0, 1), "age": (-2, 2)}}),
        ("--class-weight -1=2,<=50K=3", {"class_weight": {"-1": 2, "<=50K": 3}}),
        ("--alphas 20", {"alphas": 20}),
        ("--alphas 0.1", {"alphas": [0.1]}),
        ("--groups a,a,b", {"groups": ("a", "a", "b")}),
    ],
)
def test_values(line, expected):
    assert options(f"fit one {line} two") == {"data": ["one", "two"], **expected}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "name a command"),
        ("fti x", "Did you mean 'fit'?"),
        ("fit", "no data file"),
        ("show", "MODEL"),
        ("fit x --alpah 1", "Did you mean '--alpha'?"),
        ("fit x --l1_ratio=1", "Did you mean '--l1-ratio'?"),
        ("fit x --loss logsitic", "Did you mean 'logistic'?"),
        ("fit x --alpha 0,1", "--alpha must be a number"),
        ("fit x --alpha nan", "--alpha must be a number"),
        ("fit x --alpha -1e-3", "alpha must be a finite number at least 0"),
        ("fit x --workers 0", "at least 1"),
        ("fit x --workers 100000", "above the limit"),
        ("fit x --timeout -1", "--timeout must be a finite number above 0"),
        ("fit x --cv 3 --alpha 1", "cannot be used with --alpha"),
        ("fit x --cv 3 --checkpoint c", "cross-validation"),
        ("fit x --alphas 3", "--alphas needs --cv"),
        ("fit x --quantile 0.9", "--quantile does not apply to --loss squared"),
        ("fit x --offset e", "--offset does not apply"),
        ("fit x --groups columns --l1-ratio 0.5", "--l1-ratio does not apply to --groups"),
        ("fit x --groups columns --loss hinge", "whose loss is squared"),
        ("fit x --method proximal_newton --x-solver lbfgs", "cannot honour"),
        ("fit x --metric full --private", "cannot honour"),
        ("fit x --out absent/model", "folder does not exist"),
        ("fit x --out .", "not of a folder"),
        ("fit x --plot p.doc", ".png"),
        ("fit x --plot p.png --out p.png", "the same file"),
        ("fit x --config absent.toml", "absent.toml does not exist"),
        ("fit y --workers 2", "y does not exist"),
    ],
)
def test_mistakes_are_named_before_any_data_is_read(line, cause):
    Path("x").write_text("1 1:malformed")
    torchadmm(line).refuses(cause)
    assert list(Path().iterdir()) == [Path("x")]


@pytest.mark.parametrize(
    "saved",
    [
        TOML.encode(),
        TOML.replace("\n", "\r\n").encode("utf-8-sig"),
        TOML.encode("utf-16"),
        TOML.encode("cp1252"),
        TOML.replace("l1_ratio", "  L1-Ratio").encode(),
    ],
)
def test_a_configuration_reads_alike_however_it_was_saved(saved):
    Path("c.toml").write_bytes(saved)
    assert options("fit x --config c.toml") == options("fit x --loss logistic --l1-ratio 1 --ignore né,b --standardize")


def test_flags_win_over_the_configuration():
    Path("c.toml").write_text(
        'data = "a"\ncv = 5\nalphas = 9\nstandardize = true\ntol = 1e-3\n[bounds]\nage = [0, inf]'
    )
    kept = {"tol": 1e-3, "bounds": {"age": (0, float("inf"))}}
    assert options("fit --config c.toml") == {"data": ["a"], "cv": 5, "alphas": 9, "standardize": True, **kept}
    given = options("fit b --config c.toml --no-standardize --alpha 2")
    assert given == {"data": ["b"], "alpha": 2, "standardize": False, **kept}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("max_itre = 5", "Did you mean 'max_iter'?"),
        ("max_iter = 2.5", "c.toml: max_iter must be a whole number"),
        ("alpha = true", "alpha must be a number"),
        ("standardize = 2", "true or false"),
        ("x_solver = 'lbgfs'", "Did you mean 'lbfgs'?"),
        ("l1_ratio = 1\nl1-ratio = 0", "set twice"),
        ("[solver]\ntol = 1", "top level"),
        ("tol = 1\nalphas = 0,1\n", "line 2"),
        ("loss = logistic'", "in quotes"),
        ("loss = “logistic", "straight quotes"),
        ('out = "C:\\temp\\new"', "single quotes"),
    ],
)
def test_a_bad_configuration_is_explained(text, cause):
    Path("c.toml").write_text(text, encoding="utf-8")
    torchadmm("fit x --config c.toml").refuses(cause)


@pytest.mark.parametrize("example", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
def test_the_examples_configure_an_estimator(example):
    given = parse(["fit", "x", "--config", str(example)])[1]
    assert rank.build(given, distributed=False).l1_ratio == given["l1_ratio"]
