import pytest

from infotree.envs.web.index import Corpus


@pytest.mark.parametrize(("name", "text"), [("a.txt", "{}"), ("a.csv", "text\n{}"), ("a.json", '{{"Title": "{}"}}')])
def test_a_corpus_takes_an_encoding_after_its_path(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.format("Да").encode("cp1251"))
    found = [Corpus(f"{tmp_path / name}#encoding={page}").search("да", 1) for page in ("cp1251", "cp1252")]
    assert [len(hits) for hits in found] == [1, 0]
