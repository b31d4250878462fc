import gzip
import re
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest
import trustme

from infotree.envs.web import browser, transport
from infotree.errors import InfrastructureError
from tests.envs.web import samples

HTML = {"Content-Type": "text/html"}


@pytest.fixture
def env(make, site):
    return make(allow_hosts=[site.host])


@pytest.fixture
def public(monkeypatch, names, site):
    """The URL of a site with a public address, whose connections are led to the loopback server."""
    names["public.test"] = ["8.8.8.8"]
    connect = transport.connect

    def reroute(addresses, port, timeout):
        return connect(["127.0.0.1"] if addresses == ["8.8.8.8"] else addresses, port, timeout)

    monkeypatch.setattr(transport, "connect", reroute)
    return f"http://public.test:{site.server_port}"


def test_main_text_and_links(env, site):
    story = "".join(f"<p>In year {n} the keeper counted {n * 7} puffins on the northern cliffs.</p>" for n in range(30))
    page = f"""<html><head><title>Puffins</title><script>track()</script></head><body><nav><a href="/about">About</a>
    </nav><article>{story}<p>The full figures are in <a href="log_(1901)">the log</a> of the lighthouse.</p>
    <table><tr><th>Isle</th><th>Nests</th></tr><tr><td>Skua</td><td>007</td></tr></table></article>
    <footer>Cookie notice</footer></body></html>"""
    site.routes = {"/old": (301, {"Location": "/birds/"}, ""), "/birds/": (200, HTML, page)}
    text = env.call("browse", url=f"{site.url}/old")
    log = f"{site.url}/birds/log_(1901)"
    for part in ("Title: Puffins", "203 puffins", f"[the log](<{log}>)", f"({site.url}/about)"):
        assert part in text
    assert text.count("[the log]") == 1
    site.routes["/birds/log_(1901)"] = "Fog."
    assert env.call("browse", url=f"<{log}>") == "Fog."
    assert "Skua | 007" in text
    assert "track()" not in text
    assert "Cookie" not in text


@pytest.mark.parametrize(
    ("headers", "body", "expected"),
    [
        (HTML, b"<ul><li><a href='/a'>Only a link</a></ul>", "[Only a link](http://127.0.0.1:"),
        (HTML, '<meta charset="koi8-r"><p>Мир</p>'.encode("koi8-r"), "Мир"),
        (HTML, "<p>naïve café ".encode() + b"\xff</p>", "naïve café"),
        ({"Content-Type": "text/html; charset=iso-8859-1"}, b"<p>\x805 caf\xe9</p>", "€5 café"),
        (HTML, b"<!-- nothing -->", "(no text)"),
        ({"Content-Encoding": "gzip"}, gzip.compress(b"packed", mtime=0), "packed"),
        ({"Content-Type": "application/octet-stream"}, samples.pdf("One", "Two"), "## PDF page 2\nTwo"),
    ],
    ids=["index", "meta", "stray byte", "latin-1", "empty", "gzip", "pdf"],
)
def test_kinds_of_page(env, site, headers, body, expected):
    site.routes["/"] = (200, headers, body)
    assert expected in env.call("browse", url=site.url)


def test_pages_join_into_the_text_and_cost_one_request(make, site):
    site.routes["/"] = text = "\n".join(f"line {n}" for n in range(100))
    env = make(allow_hosts=[site.host], page_size=100)
    total = int(re.match(r"\[Page 1 of (\d+)\. Call again with page=2", env.call("browse", url=site.url))[1])
    assert "".join(env.call("browse", url=site.url, page=n + 1).partition("\n")[2] for n in range(total)) == text
    for page in (0, total + 1):
        assert f"the last is {total}" in env.call("browse", url=site.url, page=page)
    assert len(site.requests) == 1


def test_siblings_that_ask_at_once_see_one_page(make, site):
    site.routes["/"] = lambda request: time.sleep(0.1) or f"visit {len(site.requests)}"
    envs = [make(allow_hosts=[site.host]) for _ in range(6)]
    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(lambda env: env.call("browse", url=site.url), envs)) == {"visit 1"}
    assert len(site.requests) == 1


def test_loopback_is_refused_by_address_by_name_and_from_the_cache(env, make, site, names):
    site.routes["/"] = "secret"
    assert env.call("browse", url=site.url) == "secret"
    names.update({"inner.test": ["127.0.0.1"], "mixed.test": ["8.8.8.8", "127.0.0.1"]})
    for host in ("127.0.0.1", "inner.test", "mixed.test"):
        assert "private or local" in make().call("browse", url=f"http://{host}:{site.server_port}")
    assert len(site.requests) == 1


def test_a_redirect_is_checked_like_the_first_url(env, site, serve, public):
    inner = serve()
    site.routes = {"/in": (302, {"Location": inner.url}, ""), "/ftp": (302, {"Location": "ftp://a.test/"}, "")}
    site.routes["/loop"] = (307, {"Location": "/loop"}, "")
    for start in (site.url, public):
        assert "private or local" in env.call("browse", url=f"{start}/in")
    assert "other than an http" in env.call("browse", url=f"{site.url}/ftp")
    assert "more than 10 times" in env.call("browse", url=f"{site.url}/loop")
    assert not inner.requests


def test_the_connection_goes_to_the_address_that_was_checked(make, site, names, public):
    answers = [["127.0.0.1"], ["8.8.8.8"]]
    names["public.test"] = answers.pop
    site.routes["/"] = "hello"
    assert make().call("browse", url=public) == "hello"
    assert answers == [["127.0.0.1"]]
    assert site.requests[0].headers["Host"] == public.removeprefix("http://")


def test_https_checks_the_certificate_against_the_name(make, serve, names, monkeypatch):
    authority, server, client = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), transport._tls.__wrapped__()
    authority.issue_cert("good.test").configure_cert(server)
    authority.configure_trust(client)
    monkeypatch.setattr(transport, "_tls", lambda: client)
    site = serve(server)
    site.routes["/"] = "safe"
    names["good.test"] = names["bad.test"] = ["127.0.0.1"]
    env = make(allow_hosts=["good.test", "bad.test"])
    assert env.call("browse", url=f"https://good.test:{site.server_port}") == "safe"
    assert "certificate is not valid" in env.call("browse", url=f"https://bad.test:{site.server_port}")


def test_a_dead_page_is_the_same_observation_until_it_expires(env, site, monkeypatch):
    assert "HTTP status 404" in env.call("browse", url=site.url)
    site.routes["/"] = "back"
    assert "HTTP status 404" in env.call("browse", url=site.url)
    monkeypatch.setattr(browser, "FAILURE_SECONDS", 0)
    site.routes["/soon"] = [(404, {}, ""), "back"]
    assert "HTTP status 404" in env.call("browse", url=f"{site.url}/soon")
    assert env.call("browse", url=f"{site.url}/soon") == "back"


def test_no_network_raises_and_a_dead_name_does_not(make, site, monkeypatch, cache):
    monkeypatch.setattr(browser, "LANDMARKS", ["http://landmark.test/"])
    with pytest.raises(InfrastructureError, match="cannot reach the web"):
        make().call("browse", url="http://gone.test/")
    assert not list(cache.rglob("*.json"))
    monkeypatch.setattr(browser, "LANDMARKS", ["http://landmark.test/", site.url])
    assert "gone.test was not found" in make().call("browse", url="http://gone.test/")


def test_back_off_and_retry_after(env, site, waits):
    date = formatdate(time.time() + 50, usegmt=True)
    site.routes["/"] = [(429, {"Retry-After": "7"}, ""), (503, {"Retry-After": date}, ""), "at last"]
    assert env.call("browse", url=site.url) == "at last"
    assert waits[0] == 7
    assert 10 < waits[1] <= 50
    site.routes |= {"/down": (500, {"Retry-After": "soon"}, ""), "/tomorrow": (429, {"Retry-After": "86400"}, "")}
    assert "HTTP status 500" in env.call("browse", url=f"{site.url}/down")
    assert "HTTP status 429" in env.call("browse", url=f"{site.url}/tomorrow")
    first, second = waits[2:]
    assert 1 <= first < 2 <= second


@pytest.mark.parametrize("start", [b"HTTP/1.0 200 OK\r\nSlow: ", b"HTTP/1.0 200 OK\r\n\r\n"], ids=["header", "body"])
def test_a_server_that_drips_is_cut_off(make, site, start):
    def drip(request):
        request.wfile.write(start)
        while True:
            request.wfile.write(b"x")
            time.sleep(0.01)

    site.routes["/"] = drip
    assert "within 0.1 s" in make(allow_hosts=[site.host], browse_timeout=0.1).call("browse", url=site.url)


def test_half_a_page_is_not_taken_for_a_whole_one(env, site):
    site.routes["/"] = (200, {"Content-Length": 100}, "half")
    assert "the connection failed" in env.call("browse", url=site.url)


def test_a_page_past_the_size_limit(env, site):
    def endless(request):
        request.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
        while True:
            request.wfile.write(bytes(1 << 20))

    site.routes = {
        "/stated": (200, {"Content-Length": 10**12}, ""),
        "/packed": (200, {"Content-Encoding": "gzip"}, gzip.compress(bytes(10**6)) * 2000),
        "/endless": endless,
    }
    for path in site.routes:
        assert "larger than 20 MB" in env.call("browse", url=site.url + path)


def test_with_a_corpus_the_web_is_closed_unless_asked_for(make, site, public):
    site.routes["/"] = "live"
    corpus = [{"text": "stored", "url": site.url}]
    assert "not available here" in make(corpus=corpus).call("browse", url=public)
    assert make(corpus=corpus).call("browse", url=site.url) == "stored"
    assert not site.requests
    assert make(corpus=corpus, allow_hosts=site.host).call("browse", url=site.url) == "live"
    assert make(corpus=corpus, browse_web=True).call("browse", url=public) == "live"


def test_a_cache_that_cannot_be_written_is_not_the_models_fault(env, site, write, monkeypatch):
    monkeypatch.setenv("INFOTREE_CACHE", str(write("a file", "")))
    with pytest.raises(InfrastructureError, match="Browsing failed"):
        env.call("browse", url=site.url)
