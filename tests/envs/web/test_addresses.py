import pytest

from infotree.envs.web.addresses import is_public, parse_hosts, parse_target
from infotree.envs.web.errors import UnreadableError

NOT_PUBLIC = """
127.0.0.1 127.255.0.9 0.0.0.0 0.1.2.3 10.0.0.1 172.16.0.1 172.31.255.255 192.168.1.1 169.254.169.254 100.64.0.1
100.100.100.200 192.0.0.192 198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 168.63.129.16 :: ::1 fe80::1 fe80::1%eth0
fc00::1 fd00:ec2::254 fec0::1 ff02::1 ff0e::1 ::ffff:127.0.0.1 ::ffff:a9fe:a9fe ::10.0.0.1 64:ff9b::a00:1 64:ff9b:1::1
2002:7f00:1:: 2001::1 2001:db8::1
"""


@pytest.mark.parametrize("address", NOT_PUBLIC.split())
def test_an_address_that_is_not_public(address):
    assert not is_public(address)


@pytest.mark.parametrize("address", ["8.8.8.8", "172.32.0.1", "2606:4700::1111", "::ffff:8.8.8.8", "64:ff9b::808:808"])
def test_a_public_address(address):
    assert is_public(address)


@pytest.mark.parametrize(
    "url",
    [
        *("file:///etc/passwd", "ftp://a.test/", "javascript:alert(1)", "data:text/plain,x", "a.test", "", "http://"),
        *("http://a.test:99999/", "http://[::1", "http://a.test@b.test/", "http://a\r\nb/", "http://a..test/"),
        pytest.param("http://a.test/" + "x" * 9000, id="long"),
    ],
)
def test_a_url_that_is_refused(url):
    with pytest.raises(UnreadableError):
        parse_target(url)


def test_a_url_is_normalised_and_cannot_add_a_header():
    assert parse_target(" HTTPS://Bücher.Test.:443/é b?q=1#top").url == "https://xn--bcher-kva.test/%C3%A9%20b?q=1"
    assert parse_target("http://a.test/x\r\nHost: b").path == "/x%0D%0AHost:%20b"
    assert parse_target("http://[::1]:81").url == "http://[::1]:81/"


def test_an_allowed_host_matches_exactly():
    allowed = parse_hosts(["Wiki.Test", "127.0.0.1:8000", "::1"])
    for url in ("http://wiki.test:81/", "http://127.0.0.1:8000/", "http://[::1]/"):
        assert parse_target(url).is_among(allowed)
    for url in ("http://x.wiki.test/", "http://wiki.test.x/", "http://127.0.0.1:8001/", "http://x.test/wiki.test"):
        assert not parse_target(url).is_among(allowed)
    assert parse_hosts("wiki.test") == {("wiki.test", None)}


@pytest.mark.parametrize("entry", ["http://a.test", "*.test", "10.0.0.0/8", "a.test,b.test", "", 80])
def test_a_bad_allowed_host(entry):
    with pytest.raises(ValueError, match="allow_hosts takes"):
        parse_hosts([entry])
