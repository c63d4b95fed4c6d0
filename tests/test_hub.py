"""The hub and the sites' lines, over TLS on loopback. A site is a thread, or a process where it must die or stall."""

import os
import random
import signal
import socket
import socketserver
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from tests.hubs import at_once, dial, hub_process, start_hub, write_roster
from torchadmm.errors import InputError, PeerError
from torchadmm.transport.federation import runs, wire
from torchadmm.transport.federation.hub import Hub
from torchadmm.transport.federation.identity import Identity, Member
from torchadmm.transport.federation.line import Line, _Stream
from torchadmm.transport.federation.modular import Total
from torchadmm.transport.federation.roster import Roster
from torchadmm.transport.federation.wire import Kind


@pytest.fixture
def hub(tmp_path):
    """A hub for sites a, b and c."""
    roster, log = write_roster(tmp_path, "abc"), SimpleQueue()

    def until(words):
        while words not in log.get(timeout=20):
            pass

    def other(sites, **options):
        return write_roster(tmp_path, sites, address=Roster.read(roster).address, file="other.toml", **options)

    with start_hub(roster, log.put):
        yield SimpleNamespace(roster=roster, until=until, other=other)


def join(roster, names="abc"):
    return at_once(lambda name: dial(roster, name), names)


def works(lines):
    return at_once(lambda line: line.add(bytes([line.rank + 1, 0, 0, 0]), 4), lines) == [b"\6\0\0\0"] * 3


def all_say(errors, kind, words):
    return all(type(error) is kind and words in str(error) for error in errors)


def raw_stream(roster, name):
    members = Roster.read(roster)
    return _Stream(members, Identity.read(roster.parent / f"{name}.key"), trusted=members.hub)


def integers(words, width):
    return [int.from_bytes(words[start : start + width], "little") for start in range(0, len(words), width)]


@pytest.mark.parametrize("width", [4, 36])
def test_a_total_is_that_of_pythons_integers(width):
    draw = random.Random(0)
    terms = [b"".join(draw.choices([bytes(4), b"\xff" * 4, b"\1\0\0\0", b"wxyz"], k=1250 * width)) for _ in range(4)]
    total = Total(len(terms[0]), width)
    total.add(terms[0][:8])
    total.add(terms[0][8:], 8)
    for term in terms[1:]:
        total.add(term)
    expected = [sum(column) % 256**width for column in zip(*(integers(t, width) for t in terms), strict=True)]
    assert integers(total.words(), width) == expected


def test_sums_and_relays_of_any_length(hub):
    lines = at_once(lambda name: dial(hub.roster, name, float("inf"), greeting=name.encode()), "cab")
    assert [(line.rank, line.greetings) for line in lines] == [(rank, [b"a", b"b", b"c"]) for rank in (2, 0, 1)]
    for count in (0, 1, wire.CHUNK // 36 + 1):  # the last word straddles two frames
        terms = [random.Random(seed).randbytes(36 * count) for seed in range(3)]
        totals = at_once(lambda line, term: line.add(term, 36), lines, terms)
        expected = [sum(column) % 256**36 for column in zip(*(integers(term, 36) for term in terms), strict=True)]
        assert len(set(totals)) == 1 and integers(totals[0], 36) == expected
    notes = [b"", bytes(wire.CHUNK), os.urandom(2 * wire.CHUNK + 1)]
    assert at_once(lambda line: line.relay(notes[line.rank]), lines) == [notes] * 3


def test_sites_wait_for_the_hub_and_each_other_and_outlive_its_restart(tmp_path, monkeypatch):
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:0")  # loopback is dialled directly
    roster, log = write_roster(tmp_path, "abc"), SimpleQueue()
    with pytest.raises(PeerError, match=r"within 0\.2 s: the hub at 127\.0\.0\.1:\d+ could not be reached"):
        dial(roster, "a", 0.2)
    early = []
    thread = threading.Thread(target=lambda: early.append(dial(roster, "a")))
    thread.start()
    with start_hub(roster, log.put):
        assert "listening" in log.get() and "site 'a' joined" in log.get(timeout=20)
        with pytest.raises(PeerError, match="s: site 'c' did not join"):
            dial(roster, "b", 1)
        with pytest.raises(InputError, match="the port is in use"):
            start_hub(roster)
    with start_hub(roster):
        late = join(roster, "bc")
        thread.join()
        assert works(early + late)
    assert all_say(at_once(lambda line: line.relay(b""), late), PeerError, "the hub was stopped")


def test_strangers_and_doubles_do_not_disturb_a_run(hub):
    lines, folder = join(hub.roster), hub.roster.parent
    with pytest.raises(InputError, match=r"refused the key .*x\.key.* site 'x' is not on the hub's roster"):
        dial(hub.other("abx"), "x", 600)
    with pytest.raises(InputError, match="does not have the certificate of the roster's hub, 'h'"):
        dial(hub.other("abc", hub="h"), "a", 600)
    Identity.create(folder / "new/c")
    with pytest.raises(InputError, match="refused the key"):
        dial(hub.other(["a", "b", "new/c"]), "new/c", 600)
    with pytest.raises(PeerError, match="sites 'b', 'c' did not join"):
        dial(hub.roster, "a", 1)
    with socket.create_connection(("127.0.0.1", int(Roster.read(hub.roster).address.split(":")[1]))) as plain:
        plain.sendall(b"GET / HTTP/1.1\r\n\r\n")
    assert works(lines)


def issued_by(folder, issuer):
    """A new party, whose certificate is signed by one on the roster."""
    key = Identity.create(folder / "child")
    child = x509.load_pem_x509_certificate((folder / "child.pem").read_bytes())
    parent = x509.load_pem_x509_certificate((folder / f"{issuer}.pem").read_bytes())
    dates = child.not_valid_before_utc, child.not_valid_after_utc
    builder = x509.CertificateBuilder(
        parent.subject, child.subject, child.public_key(), 1, *dates, list(child.extensions)
    )
    signer = serialization.load_pem_private_key((folder / f"{issuer}.key").read_bytes(), None)
    return key, Member.of(builder.sign(signer, hashes.SHA256()))


def test_a_site_cannot_vouch_for_another_key(hub):
    roster, (key, child) = Roster.read(hub.roster), issued_by(hub.roster.parent, "a")
    with pytest.raises(InputError, match="refused the key"):
        Line(Roster(roster.address, roster.hub, (child, *roster.sites[1:])), key, 600)


def test_the_hub_cannot_vouch_for_another_key(tmp_path):
    path = write_roster(tmp_path, "ab")
    roster, (key, child) = Roster.read(path), issued_by(tmp_path, "hub")
    with Hub(Roster(roster.address, child, roster.sites), key), pytest.raises(InputError, match="does not have the"):
        dial(path, "a", 600)


@contextmanager
def plain_server(handle):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), lambda client, *_: handle(client)) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"127.0.0.1:{server.server_address[1]}"
        server.shutdown()


def test_a_tunnel_that_leads_to_no_hub_is_not_taken_for_a_refusal(tmp_path):
    with plain_server(lambda client: None) as address, pytest.raises(PeerError, match="could not be reached"):
        dial(write_roster(tmp_path, "ab", address=address), "a", 0.5)


def test_a_site_dials_through_its_proxy(hub, monkeypatch):
    asked = []

    def pipe(source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(data)

    def proxy(client):
        asked.append(client.recv(1 << 16).split()[:2])
        with socket.create_connection(("127.0.0.1", int(Roster.read(hub.roster).address.split(":")[1]))) as onward:
            client.sendall(b"HTTP/1.0 200 OK\r\n\r\n")
            threading.Thread(target=pipe, args=(onward, client), daemon=True).start()
            pipe(client, onward)

    far = write_roster(hub.roster.parent, "abc", address="hub.invalid:8443", file="far.toml")
    with plain_server(proxy) as address:
        monkeypatch.setenv("grpc_proxy", f"http://{address}")
        assert works(at_once(dial, [far, hub.roster, hub.roster], "abc"))
    assert asked == [[b"CONNECT", b"hub.invalid:8443"]]


def test_all_are_told_whose_roster_differs(hub, monkeypatch):
    errors = at_once(dial, [hub.roster, hub.other("bac"), hub.roster], "abc")
    assert all_say(errors, InputError, "the roster of site 'b' differs from the hub's")
    assert works(join(hub.roster))
    monkeypatch.setattr(runs, "_HOLD", 0.0)
    with pytest.raises(InputError, match=r"the roster of site 'a' differs .* the hub's has sites 'a', 'b', 'c'"):
        dial(hub.other("ab"), "a", 600)


def test_a_site_that_leaves_costs_no_other_its_answer(hub):
    words, slow = bytes(8 * wire.CHUNK), raw_stream(hub.roster, "c")
    slow.send(wire.frames(Kind.HELLO, Roster.read(hub.roster).digest))
    lines = join(hub.roster, "ab")
    slow.send(wire.frames(Kind.SUM, words, width=4, patience=20))
    assert at_once(lambda line: (line.add(words, 4), line.close()), lines) == [(words, None)] * 2
    hub.until("ended after 1 round")
    *_, answer, end = replies(slow)
    assert answer == (Kind.SUM, words) and end[0] is Kind.PEER_ERROR


def replies(stream):
    while (reply := stream.receive(time.monotonic() + 20))[0] is not Kind.PEER_ERROR:
        yield reply
    yield reply


def test_a_restarted_site_takes_the_place_of_its_stalled_self(hub):
    old, stalled = join(hub.roster), raw_stream(hub.roster, "c")
    hub.until("run 1 began")
    stalled.send(wire.frames(Kind.HELLO, Roster.read(hub.roster).digest))
    hub.until("site 'c' joined")
    new = []
    thread = threading.Thread(target=lambda: new.append(dial(hub.roster, "c")))
    thread.start()
    assert b"has taken its place" in list(replies(stalled))[-1][1]
    assert all(line.alive for line in old)
    new += join(hub.roster, "ab")
    thread.join()
    assert works(new)
    assert all_say(at_once(lambda line: line.relay(b""), old), PeerError, "every site has joined a new one")
    assert not any(line.alive for line in old)


@pytest.mark.parametrize("odd", [lambda line: line.add(bytes(16), 8), lambda line: line.relay(bytes(8))])
def test_sites_that_are_out_of_step_are_told_by_name(hub, odd):
    errors = at_once(lambda line: odd(line) if line.rank == 2 else line.add(bytes(8), 8), join(hub.roster))
    assert all_say(errors, PeerError, "out of step") and all_say(errors, PeerError, "site 'c'")


def header(kind=Kind.SUM, width=4, patience=20.0, size=4, version=wire.VERSION):
    return wire._HEADER.pack(version, kind, width, patience, size)


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        ([b""], "malformed header"),
        ([header(version=9)], "another release"),
        ([header(kind=99)], "malformed header"),
        ([header(kind=Kind.PEER_ERROR)], "malformed header"),
        ([header(patience=float("nan"))], "malformed header"),
        ([header(width=0)], "malformed sum"),
        ([header(width=6, size=6)], "malformed sum"),
        ([header(size=1 << 60)], "over the limit"),
        ([header(kind=Kind.RELAY, size=wire.MAX_BYTES // 2)], "over the limit"),
        ([header() + bytes(8)], "not the one declared"),
        ([header(size=2 * wire.CHUNK) + bytes(wire.CHUNK), b"x"], "not the one declared"),
        ([header() + bytes(4)] * 2, "out of turn"),
        ([header(kind=Kind.HELLO, size=0)], "out of turn"),
        ([bytes(2 * wire.CHUNK)], "lost its connection"),  # gRPC refuses it unread
    ],
)
def test_a_malformed_message_ends_its_run_and_the_hub_lives_on(hub, frames, cause):
    lines = join(hub.roster)
    lines[2]._stream.send(iter(frames))
    hub.until("run 1 ended")
    errors = at_once(lambda line: line.relay(b""), lines[:2])
    assert all_say(errors, PeerError, "site 'c'") and all_say(errors, PeerError, cause)
    assert works(join(hub.roster))


def test_a_site_holds_few_streams_and_sends_nothing_before_its_run(hub):
    lines, hasty = join(hub.roster), raw_stream(hub.roster, "a")
    hasty.send(iter([header() + bytes(4)]))
    assert b"out of turn" in list(replies(hasty))[-1][1]
    idle = [raw_stream(hub.roster, "a") for _ in range(6)]
    deadline = time.monotonic() + 20
    while sum(stream.open for stream in idle) > 3:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert works(lines) and works(join(hub.roster))


def test_a_site_refuses_to_send_too_much_and_shows_no_control_character(hub, monkeypatch):
    lines = join(hub.roster)
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"site 'a' cannot send 72 bytes.* of 64"):
        patch.setattr(wire, "MAX_BYTES", 64)
        lines[0].add(bytes(72), 36)
    assert not lines[0].alive
    assert wire.shown("a\x1b[2J\nb\u202e\x9b".encode() + b"\xff") == "a[2Jb\ufffd"


SITE = """if True:
    import os, sys, time
    from pathlib import Path
    from tests.hubs import dial
    line = dial(Path(sys.argv[1]), "c")
    if not os.fork():
        sys.exit(line.alive)
    print(os.wait()[1], line.add(bytes([3, 0, 0, 0]), 4)[0], flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize(
    ("fate", "cause"),
    [(None, "site 'c' left"), (signal.SIGKILL, "site 'c' left"), (signal.SIGSTOP, "site 'c' did not answer in time")],
)
def test_a_site_that_exits_dies_or_stalls_is_named(hub, fate, cause):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-Wignore", "-c", SITE, hub.roster], text=True, **pipes) as site:
        try:
            lines = join(hub.roster, "ab")
            at_once(lambda line: line.add(bytes([line.rank + 1, 0, 0, 0]), 4), lines)
            assert site.stdout.readline() == "0 6\n"  # its forked child came and went
            if fate is None:
                assert site.communicate(timeout=20) == ("", "") and site.returncode == 0
            else:
                site.send_signal(fate)
            lines[0].timeout = 0.5 if fate == signal.SIGSTOP else 20  # the least patient site ends the run for all
            errors = at_once(lambda line: line.relay(b""), lines)
            assert all_say(errors, PeerError, cause), errors
            assert works(join(hub.roster))
        finally:
            site.kill()


@pytest.mark.parametrize(
    ("fate", "cause"),
    [(signal.SIGTERM, "the hub was stopped"), (signal.SIGKILL, "was lost"), (signal.SIGSTOP, "did not answer within")],
)
def test_a_hub_that_stops_dies_or_stalls_ends_the_run(tmp_path, fate, cause):
    roster = write_roster(tmp_path, "abc")
    with hub_process(roster) as process:
        try:
            lines = join(roster)
            assert works(lines)
            process.send_signal(fate)
            if fate == signal.SIGTERM:
                log, noise = process.communicate(timeout=20)
                events = [line.split(" ", 1)[1] for line in log.splitlines()]
                assert events[3:] == ["run 1 began", "run 1 ended after 1 round: the hub was stopped.", "stopped"]
                assert (process.returncode, noise) == (0, "")
            for line in lines:
                line.timeout = 0.1 if fate == signal.SIGSTOP else 20
            errors = at_once(lambda line: line.add(bytes(16 * wire.CHUNK), 4), lines)  # more than the sockets hold
            assert all_say(errors, PeerError, cause) and all_say(errors, PeerError, "hub"), errors
        finally:
            process.kill()


def test_a_hub_stops_though_a_stalled_site_leaves_its_answer_unread(tmp_path):
    roster, size = write_roster(tmp_path, "ac"), 24 * wire.CHUNK
    program = """if True:
        import os, pathlib, signal, sys, time
        from tests.hubs import dial
        from torchadmm.transport.federation import wire
        line = dial(pathlib.Path(sys.argv[1]), "c")
        line._stream.send(wire.frames(wire.Kind.RELAY, b"", patience=20))
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGSTOP)
    """
    with hub_process(roster) as process, subprocess.Popen([sys.executable, "-c", program, roster]) as site:
        try:
            line = dial(roster, "a")
            os.waitpid(site.pid, os.WUNTRACED)
            assert list(map(len, line.relay(bytes(size)))) == [size, 0]
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=20) == 0
        finally:
            site.kill()
            process.kill()
