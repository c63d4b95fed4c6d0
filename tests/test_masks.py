"""What the hub sees of a fit, what comes of changing it on the way, and a site's own log."""

import json
import math
import stat
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chisquare

from tests.federation import in_threads, site
from tests.oracle import task
from tests.pretend import pretend_cuda
from torchadmm import InputError, LogisticRegression, PeerError
from torchadmm.transport.federation import wire
from torchadmm.transport.federation.fixed_point import to_words
from torchadmm.transport.federation.keys import Masks
from torchadmm.transport.federation.seat import seat_of
from torchadmm.transport.federation.sums import form_of
from torchadmm.transport.federation.wire import Kind
from torchadmm.transport.rendezvous import connect

MODULUS = 2**512
PROBLEM = task("logistic", columns=8)
TABLE = pd.DataFrame(PROBLEM.X, columns=[f"cholesterol-{k}" for k in range(8)])
LABELS = np.array(["healthy", "diseased"])[PROBLEM.y]


def anew(folder, rank, **options):
    """A site that has no session yet."""
    federation = site(folder, rank, **options)
    seat_of(federation.roster, federation.key).hang_up()
    return federation


def fit_twice(rank, size, folder, logs):
    """The same fit in two runs."""
    for _ in range(2):
        model = LogisticRegression(alpha=0.01, distributed=anew(folder, rank, log=logs / f"{rank}.jsonl"))
        model.fit(TABLE[rank::size], LABELS[rank::size])
    return model.result_.rounds


@pytest.fixture(scope="module")
def watched(ranks, hubs, tmp_path_factory):
    """The hub's rounds, each site's lines of its log for them, and the `rounds` of one of the two fits."""
    logs = tmp_path_factory.mktemp("logs")
    with hubs(3).recording() as seen:
        rounds = ranks(3).run(fit_twice, hubs(3).folder, logs)[0]
    return seen, [list(map(json.loads, (logs / f"{rank}.jsonl").read_text().splitlines())) for rank in range(3)], rounds


def integers(words):
    return [int.from_bytes(words[k : k + 64], "little") for k in range(0, len(words), 64)]


def masks_of(words, entries):
    """What is left of the words when the plain numbers of these sites are taken away."""
    terms = [[torch.tensor(vector, dtype=torch.float64) for vector in ([0], *each["numbers"])] for each in entries]
    plain = sum(np.hstack([form_of(vector).encode(vector.numpy(), 3) for vector in own]) for own in terms)
    return [(a - b) % MODULUS for a, b in zip(integers(words), integers(to_words(plain)), strict=True)]


def test_all_that_the_hub_sees_is_uniform(watched):
    sums, messages = ([each for each in watched[0] if each.kind is kind] for kind in (Kind.SUM, Kind.RELAY))
    views = [[each.payloads[rank] for each in rounds] for rank in range(3) for rounds in (sums, messages)]
    for view in *views, [each.answer for each in sums]:
        octets = np.frombuffer(b"".join(view), np.uint8)
        assert len(octets) > 4000 and chisquare(np.bincount(octets, minlength=256)).pvalue > 1e-9


def test_no_name_label_or_number_reaches_the_hub(watched):
    seen, logs, _ = watched
    everything, told = b"".join(b"".join([*each.payloads, each.answer]) for each in seen), json.dumps(logs)
    for word in "cholesterol", "healthy", "diseased", "LogisticRegression":
        assert word in told and word.encode() not in everything
    numbers = {x for log in logs for entry in log for vector in entry.get("numbers", ()) for x in vector if x}
    windows = {everything[k : k + 8] for k in range(len(everything))}
    assert len(numbers) > 500 and not windows & {np.float64(x).tobytes() for x in numbers}


def test_every_term_and_every_total_has_a_mask_that_is_never_used_again(watched):
    seen, logs, _ = watched
    masks = []
    for each, *entries in zip(seen, *logs, strict=True):
        if each.kind is Kind.SUM:
            for rank in range(3):
                masks += masks_of(each.payloads[rank], [entries[rank]])
            masks += masks_of(each.answer, entries)
    # The last site's masks are all taken away, so a reused one could also return with the other sign.
    distinct = {min(mask, MODULUS - mask) >> 64 for mask in masks}
    assert len(distinct) == len(masks) > 1000 and min(distinct) > 2**128


def masks_shared_with_the_last(rank, size, folder):
    """All sum a zero. Returns the first word of the mask that this site shares with the last."""
    comm = connect(distributed=site(folder, rank))
    comm.sum(torch.zeros(1, dtype=torch.float64))
    keys, turn = comm.link._session._keys, comm.link._session.turn
    return integers(to_words(Masks([keys._masks[2]] if rank < 2 else [], [], turn).apply(np.zeros((16, 1), int))))[0]


def test_the_hub_needs_all_other_sites_to_uncover_a_term(ranks, hubs):
    with hubs(3).recording() as seen:
        first, second, _ = ranks(3).run(masks_shared_with_the_last, hubs(3).folder)
    word = integers(seen[-1].payloads[2])[0]
    assert [(word + known) % MODULUS == 0 for known in (first, second, first + second)] == [False, False, True]
    assert first != second


def test_equal_messages_are_sealed_differently(hubs):
    with hubs(2).recording() as seen:
        in_threads(2, lambda rank, _: [connect(distributed=site(hubs(2).folder, rank)).gather("same") for _ in "abc"])
    ends = [payload[-100:] for each in seen if each.kind is Kind.RELAY for payload in each.payloads]
    assert len(ends) == 6 and all(sum(map(int.__eq__, a, b)) < 12 for a, b in combinations(ends, 2))


def test_the_log_has_a_line_for_each_round_and_the_keys_cost_none(watched):
    seen, logs, rounds = watched
    kinds = {Kind.HELLO: "key", Kind.RELAY: "message", Kind.SUM: "sum"}
    for rank, log in enumerate(logs):
        sent = [(kinds[each.kind], len(each.payloads[rank]) - 32 * (each.kind is Kind.HELLO)) for each in seen]
        assert [(entry["kind"], entry["bytes"]) for entry in log] == sent  # a greeting follows the roster's digest
        assert [entry["round"] for entry in log] == 2 * list(range(rounds + 1))
        logged = np.concatenate([vector for entry in log for vector in entry.get("numbers", ())])
        assert all(np.isclose(logged, total, rtol=1e-12).any() for total in PROBLEM.X[rank::3].sum(0))


def test_the_log_is_private_strict_json_and_written_before_the_round(hubs, tmp_path):
    hub, logs, lengths = hubs(2), [tmp_path / "new", tmp_path / "old"], []
    logs[1].write_text("{}\n")
    logs[1].chmod(0o644)

    def add(rank, size):
        connect(distributed=anew(hub.folder, rank, log=logs[rank])).sum(torch.tensor([math.nan, -math.inf, 0.5]))

    with hub.recording(lambda seen: lengths.append(logs[0].read_text().count("\n")) or seen.answer):
        assert in_threads(2, add) == [None, None]
    entries = [json.loads(line, parse_constant=pytest.fail) for line in logs[1].read_text().splitlines()]
    assert entries[0] == {} and [each["numbers"] for each in entries[3:]] == [[["nan", "-inf", 0.5]], [["nan", "-inf"]]]
    assert lengths == [1, 2, 3, 4] and [stat.S_IMODE(log.stat().st_mode) for log in logs] == [0o600] * 2


def test_a_site_that_cannot_log_sends_nothing(hubs, tmp_path):
    with hubs(2).recording() as seen, pytest.raises(InputError, match="cannot write the log"):
        connect(distributed=site(hubs(2).folder, 0, log=tmp_path / "missing" / "log"))
    assert not seen


# A hub that does not pass on what it got


def flipped(payload, place):
    return bytes(byte ^ (k == place % len(payload)) for k, byte in enumerate(payload))


def of_basel(change):
    """Changes the first site's part of an answer, given all the parts and the answers so far."""

    def changed(answer, earlier):
        parts = wire.unpack(answer, 2)
        return wire.pack([change(parts, earlier), parts[1]])

    return changed


@pytest.mark.parametrize(
    ("turn", "change", "cause"),
    [
        (0, of_basel(lambda parts, _: flipped(parts[0], 3)), "a key that site 'basel' did not send"),
        (0, of_basel(lambda parts, _: parts[1]), "a key that site 'basel' did not send"),
        (0, of_basel(lambda parts, _: b""), "a key that site 'basel' did not send"),
        (1, of_basel(lambda parts, _: flipped(parts[0], -1)), "a message that site 'basel' did not send"),
        (1, of_basel(lambda parts, _: parts[0][:10]), "a message that site 'basel' did not send"),
        (2, of_basel(lambda parts, _: parts[1]), "a message that site 'basel' did not send"),
        (3, lambda _, earlier: earlier[-1], "a message that site 'basel' did not send"),
        (5, lambda _, earlier: earlier[-1], "total is not the sum"),
    ],
    ids=["key", "another's key", "no key", "message", "cut message", "another's message", "old message", "old sum"],
)
def test_what_is_changed_on_the_way_is_refused(hubs, turn, change, cause):
    hub = hubs(2)
    with hub.recording(lambda now: change(now.answer, answers()) if len(seen) == turn + 1 else now.answer) as seen:

        def answers():
            return [each.answer for each in seen[:-1]]

        outcomes = in_threads(2, exchange, hub.folder)
    assert all(isinstance(outcome, PeerError) and cause in str(outcome) for outcome in outcomes)


def exchange(rank, size, folder):
    comm = connect(distributed=anew(folder, rank), timeout=20)
    return [comm.gather(rank) for _ in range(3)], [comm.sum(torch.ones(2))[0].tolist() for _ in range(2)]


def test_a_changed_message_is_not_taken_for_a_dead_line(hubs):
    hub = hubs(2)
    in_threads(2, exchange, hub.folder)
    with hub.recording(lambda now: flipped(now.answer, -1)) as seen:
        outcomes = in_threads(2, lambda rank, _: connect(distributed=site(hub.folder, rank)).gather(None))
    assert len(seen) == 1 and all("a message that site 'cleveland' did not send" in str(each) for each in outcomes)


def test_the_keys_of_an_earlier_run_do_not_serve(hubs):
    hub = hubs(2)
    with hub.recording() as earlier:
        assert in_threads(2, exchange, hub.folder) == [([[0, 1]] * 3, [[2, 2]] * 2)] * 2
    with hub.recording(lambda now: earlier[0].answer):
        assert all("passed on a key" in str(outcome) for outcome in in_threads(2, exchange, hub.folder))


# The collectives


def collectives(rank, size, folder):
    comm, sizes = connect(distributed=site(folder, rank)), [2, 0, 3]
    found = {"messages": comm.gather("x" * 5000 * rank)}
    found["own"] = comm.reduce_scatter(torch.arange(5.0) * (rank + 1), sizes).tolist()
    found["whole"] = comm.all_gather(torch.full((sizes[rank],), rank + 0.1, dtype=torch.float64), sizes).tolist()
    found["usual"] = comm.rounds
    found["tiny"] = comm.sum(torch.tensor([1.0, 1e-90 * rank], dtype=torch.float64))[0].tolist()
    with pretend_cuda() as gpu:
        terms = [torch.ones(3, dtype=dtype, device="cuda") for dtype in (torch.float32, torch.float64, torch.int64)]
        sums = comm.sum(*terms, torch.ones(2, 2))
        found["device"] = gpu.reads.total(), gpu.uploads.total(), gpu.cast_bytes.total()
        found["kept"] = all(torch.equal(total, 3 * term) for total, term in zip(sums, terms, strict=False))
    return found | {"rounds": comm.rounds}


def test_each_collective_takes_one_round_and_an_entry_in_doubt_another(ranks, hubs):
    with hubs(3).recording() as seen:
        views = ranks(3).run(collectives, hubs(3).folder)
    assert [view.pop("own") for view in views] == [[0, 6], [], [12, 18, 24]]
    expected = {"messages": ["", "x" * 5000, "x" * 10000], "whole": [0.1] * 2 + [2.1] * 3, "usual": 3, "rounds": 6}
    assert views == [expected | {"tiny": [3.0, 1e-90 + 2e-90], "device": (1, 1, 0), "kept": True}] * 3
    assert [each.width for each in seen if each.kind is not Kind.HELLO] == [0, 64, 64, 64, 272, 64]
