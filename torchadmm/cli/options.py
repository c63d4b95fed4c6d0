"""Every option of the commands. A flag and a configuration key are two spellings of one entry here."""

from typing import Any, NamedTuple

from torchadmm.cli import values
from torchadmm.cli.values import by_name, choice, names, number, numbers, path, switch, text, whole, word
from torchadmm.io.options import DATE_ORDERS, FORMATS, MISSING_POLICIES

Given = dict[str, Any]  # the options that were set; the others keep the defaults of whatever they configure

_LOCAL_SOLVERS = ("auto", "lbfgs", "pcg", "cholesky", "sketch", "gradient")
_RULES = "auto, residual:0.2, power:2, geometric:0.8 or steps:7"
ESTIMATORS = {
    "squared": "ElasticNet",
    "logistic": "LogisticRegression",
    "multinomial": "LogisticRegression",
    "poisson": "PoissonRegressor",
    "huber": "HuberRegressor",
    "quantile": "QuantileRegressor",
    "hinge": "LinearSVC",
    "cox": "CoxRegressor",
}


class Option(NamedTuple):
    parse: values.Parse
    metavar: str
    help: str


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _choice(words: Any, help: str) -> Option:
    return Option(choice(*words), "NAME", f"{help}: {', '.join(words)}")


FILES = {
    "out": Option(path, "FILE", "where to write the model (default: model.safetensors)"),
    "plot": Option(path, "FILE", "draw the convergence, and any cross-validation, as .png, .svg or .pdf"),
    "config": Option(path, "FILE", "a TOML file of these options; a flag wins over it"),
    "cache": Option(path, "DIR", "convert the data once into memory-mapped arrays here, and reuse them"),
    "verbose": Option(switch, "", "print a line for each iteration on standard error"),
}
MODEL = {
    "auto": Option(switch, "", "choose the loss, the scaling, the columns and alpha; any other flag overrules it"),
    "loss": _choice(ESTIMATORS, "the loss, by default the first of"),
    "alpha": Option(number, "A", "the strength of the penalty"),
    "l1_ratio": Option(number, "R", "the penalty's L1 share: 1 is the lasso, and 0 is ridge"),
    "groups": Option(values.groups, "GROUPS", "fit a group lasso: 'columns', a group size, or each feature's label"),
    "group_weights": Option(numbers, "W,...", "each group's weight (default: the root of its size)"),
    "delta": Option(number, "D", "where the Huber loss turns linear"),
    "quantile": Option(number, "Q", "the quantile to predict"),
    "class_weight": Option(by_name(number, choice("balanced")), "WEIGHTS", "'balanced', or LABEL=W,..."),
    "fit_intercept": Option(switch, "", "fit an unpenalised intercept (default: yes)"),
    "standardize": Option(switch, "", "penalise as if every feature had unit variance"),
    "shrink_rare": Option(switch, "", "with --standardize, do not magnify features that are mostly zero"),
    "penalty_factors": Option(by_name(number, numbers), "FACTORS", "NAME=F,..., or one factor for each feature"),
    "positive": Option(switch, "", "allow no negative coefficient"),
    "bounds": Option(by_name(values.interval, values.interval), "BOUNDS", "LOW:HIGH for all, or NAME=LOW:HIGH,..."),
    "standard_errors": Option(switch, "", "also give standard errors, z, p and 95%% intervals; it needs --alpha 0"),
    "sandwich": Option(switch, "", "give robust (HC0) standard errors; it implies --standard-errors"),
}
VALIDATION = {
    "cv": Option(whole(2), "K", "choose alpha by K-fold cross-validation"),
    "alphas": Option(values.alphas, "N|A,...", "how many alphas to try (default: 100), or which"),
    "random_state": Option(whole(0), "SEED", "the seed that draws the folds (default: 0)"),
}
READING = {
    "target": Option(text, "COLUMN", "the column to predict"),
    "weight": Option(text, "COLUMN", "the column of sample weights"),
    "offset": Option(text, "COLUMN", "the column of log exposures, for the Poisson loss"),
    "event": Option(text, "COLUMN", "for the Cox loss: 1 where the target's time ended in an event, 0 if censored"),
    "strata": Option(text, "COLUMN", "for the Cox loss: rows with one value share a baseline hazard"),
    "ignore": Option(names, "COLUMN,...", "columns to leave out"),
    "categorical": Option(names, "COLUMN,...", "columns to one-hot encode, whatever they hold"),
    "dates": Option(names, "COLUMN,...", "columns of dates to read as time, in days"),
    "date_order": _choice(DATE_ORDERS, "the order in dates such as 01/02/2024"),
    "partition_keys": Option(switch, "", "read folder names such as year=2024 as columns"),
    "missing": _choice(MISSING_POLICIES, "what a missing value leads to"),
    "missing_values": Option(names, "WORD,...", "the words that mark a missing value"),
    "format": _choice(FORMATS, "the files' format"),
    "encoding": Option(text, "NAME", "the text's encoding, such as cp1251"),
    "separator": Option(text, "CHAR", "the character between cells, 'tab' or 'space'"),
    "decimal": Option(text, "CHAR", "the decimal mark, '.' or ','"),
    "index_base": Option(whole(0), "0|1", "the index of the first feature in LIBSVM files"),
}
SOLVER = {
    "tol": Option(number, "GAP", "the relative duality gap to reach (default: 1e-6)"),
    "max_iter": Option(whole(1), "N", "the most iterations"),
    "time_limit": Option(values.seconds, "SECONDS", "then end with the best model so far"),
    "method": _choice(("auto", "admm", "proximal_newton"), "the method, by default chosen by cost"),
    "metric": _choice(("auto", "scalar", "diagonal", "nystrom", "full", "hessian"), "the curvature that workers share"),
    "x_solver": _choice(_LOCAL_SOLVERS, "the local solver; naming one selects ADMM"),
    "forcing": Option(word, "RULE", f"the local solves' accuracy; naming a rule selects ADMM: {_RULES}"),
    "rho": Option(number, "RHO", "the ADMM penalty parameter (default: adaptive)"),
    "relaxation": Option(number, "A", "over-relaxation, between 0 and 2"),
    "plan": Option(values.rates, "RATES", "choose for these rates, as a report gives them, and measure none"),
    "warm_start": Option(path, "MODEL", "start from this model's coefficients"),
}
CLUSTER = {
    "workers": Option(whole(1), "N", "start N ranks on this machine; on a cluster, use torchrun"),
    "shards": Option(whole(1), "N", "split each rank's rows among N simulated workers"),
    "device": Option(word, "DEVICE", "cpu or cuda"),
    "private": Option(switch, "", "let no Gram matrix, sketch of one or Hessian product leave a worker"),
    "participation": Option(number, "SHARE", "the share of workers that solve in each iteration"),
    "deadline": Option(values.seconds, "SECONDS", "then a local solve hands in what it has"),
    "timeout": Option(values.seconds, "SECONDS", "how long to wait for another rank (default: 600)"),
    "checkpoint": Option(path, "DIR", "save the state here, and resume from it"),
    "checkpoint_every": Option(whole(1), "N", "iterations between checkpoints (default: 10)"),
}
SITE = {
    "roster": Option(path, "FILE", "fit with this roster's sites, through its hub; DATA is this site's own"),
    "key": Option(path, "FILE", "this site's private key, from torchadmm identity"),
    "min_rows": Option(whole(1), "N", "take no part with fewer rows (default: 10)"),
    "max_parameters_per_row": Option(number, "R", "nor in a model with more parameters for each row (default: 1/3)"),
    "min_level_rows": Option(whole(1), "N", "name no level, and sum no fold, of fewer rows (default: 3)"),
    "log": Option(path, "FILE", "append all that this site sends to this file"),
}
PREDICTIONS = {"out": Option(path, "FILE", "where to write the CSV (default: standard output)")}
LISTING = {
    "top": Option(whole(0), "N", "how many coefficients to list (default: 20); 0 lists all that are not zero"),
    "csv": Option(switch, "", "print the coefficients alone, as CSV"),
}
TRIALS = {
    "workers": CLUSTER["workers"],
    "device": Option(word, "DEVICE", "cpu or cuda (default: cuda, if there is a GPU)"),
    "timeout": Option(values.seconds, "SECONDS", "how long to wait for another rank (default: 15)"),
}


class Command(NamedTuple):
    summary: str
    operands: tuple[str, ...]
    sections: dict[str, dict[str, Option]]

    @property
    def options(self) -> dict[str, Option]:
        return {name: option for section in self.sections.values() for name, option in section.items()}


COMMANDS = {
    "fit": Command(
        "fit a model to data files, and print the outcome as JSON",
        ("data",),
        {
            "files and output": FILES,
            "the model": MODEL,
            "cross-validation": VALIDATION,
            "reading data": READING,
            "the solver": SOLVER,
            "workers": CLUSTER,
            "a site of a federation": SITE,
        },
    ),
    "predict": Command(
        "write a model's predictions as CSV", ("model", "data"), {"files": PREDICTIONS, "reading data": READING}
    ),
    "score": Command("print a model's metrics on data as JSON", ("model", "data"), {"reading data": READING}),
    "show": Command("list a model's certificate and largest coefficients", ("model",), {"the list": LISTING}),
    "check": Command("test the devices and the link, and print a report", (), {"the ranks": TRIALS}),
    "identity": Command("make a private key and a certificate, for a site or a hub", ("name",), {}),
    "hub": Command(
        "serve a federation's sites, run after run",
        ("roster",),
        {"the hub": {"key": Option(path, "FILE", "the hub's private key, from torchadmm identity")}},
    ),
}
