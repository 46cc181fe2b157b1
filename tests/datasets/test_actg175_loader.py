"""The loader, on the simulated trial dressed as the real one."""

import hashlib
import http.server
import io
import socket
import tarfile
import threading
from functools import partial

import pandas as pd
import pytest

from mrformula import DataError
from mrformula.datasets import actg175, load_actg175


@pytest.fixture(scope="module")
def columns(trial):
    return trial.drop(columns="trt")


def original(columns):
    return columns.to_csv(sep=" ", index=False, na_rep="NA", lineterminator="\r\n")


def with_row_names(columns, **options):
    return (
        columns.set_axis([str(j + 1) for j in columns.index])
        .to_csv(quoting=2, **options)
        .replace(',""', ",NA")
    )


FORMS = {
    "original": lambda c: original(c).encode(),
    "write.csv": lambda c: with_row_names(c).encode(),
    "write.table": lambda c: with_row_names(c, index_label=False).replace(",", " ").encode(),
    "tabs, empty gaps": lambda c: c.to_csv(sep="\t", index=False).encode(),
    "semicolons, decimal commas": lambda c: c.to_csv(sep=";", decimal=",", index=False).encode(),
    "byte-order mark, dots": lambda c: c.to_csv(index=False, na_rep=".").encode("utf-8-sig"),
    "utf-16": lambda c: c.to_csv(sep="\t", index=False).encode("utf-16"),
    "utf-16 without a mark": lambda c: c.to_csv(index=False).encode("utf-16-le"),
    "title, capitals, blank rows": lambda c: (
        f"Données\n\n{c.to_csv(index=False).upper()},,,\n".encode("cp1252")
    ),
    "aligned, reordered": lambda c: c.iloc[:, ::-1].to_string(index=False).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms(trial, columns, tmp_path, form):
    (tmp_path / "saved").write_bytes(FORMS[form](columns))
    pd.testing.assert_frame_equal(load_actg175(tmp_path / "saved"), trial)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: original(c.drop(columns="cd80")), "no column named 'cd80'"),
        (lambda c: original(c.head(100)), "has 100 rows, and the trial has 2139"),
        (lambda c: original(c)[:-20], "Line 2140 .* fields"),
        (lambda c: original(c.fillna(-99)), "'cd496' is not a whole number, zero or more"),
        (lambda c: original(c.fillna(0)), "'cd496' disagrees with r"),
        (
            lambda c: original(c.assign(age="old")),
            "'age' is not a number in 2139 rows, such as 'old' on line 2",
        ),
        (lambda c: original(c.assign(days="1,000")), "thousands separator"),
        (
            lambda c: original(c.assign(wtkg=c["wtkg"].mask(c.index == 3))),
            "'wtkg' is missing in 1 rows, first on line 5",
        ),
        (lambda c: "", "no column named"),
        (lambda c: "PK\x03\x04", "a workbook"),
    ],
)
def test_faults_are_named(columns, tmp_path, spoil, message):
    (tmp_path / "saved").write_text(spoil(columns), newline="")
    with pytest.raises(DataError, match=message):
        load_actg175(tmp_path / "saved")


@pytest.fixture
def served(columns, tmp_path, monkeypatch):
    """A loopback server with the package in its archive folder only, and an empty cache."""
    content = original(columns).encode()
    (tmp_path / "archive").mkdir()
    with tarfile.open(tmp_path / "archive" / "package.tar.gz", "w:gz") as package:
        member = tarfile.TarInfo(actg175.MEMBER)
        member.size = len(content)
        package.addfile(member, io.BytesIO(content))
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        root = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(
            actg175, "URLS", (f"{root}/package.tar.gz", f"{root}/archive/package.tar.gz")
        )
        monkeypatch.setattr(actg175, "SHA256", hashlib.sha256(content).hexdigest())
        monkeypatch.setattr(actg175, "_cache_folder", lambda: tmp_path / "cache")
        monkeypatch.delenv("MRFORMULA_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path
        server.shutdown()


def test_download_is_cached_and_mended(trial, served):
    with pytest.raises(DataError, match="not on this computer"):
        load_actg175(download=False)
    pd.testing.assert_frame_equal(load_actg175(), trial)
    (served / "cache" / "ACTG175.txt").write_text("damaged")
    pd.testing.assert_frame_equal(load_actg175(), trial)
    (served / "archive" / "package.tar.gz").unlink()
    pd.testing.assert_frame_equal(load_actg175(), trial)


def test_a_download_with_another_hash_is_refused(served, monkeypatch):
    monkeypatch.setattr(actg175, "SHA256", "0" * 64)
    with pytest.raises(DataError, match="expected SHA-256"):
        load_actg175()
    assert list((served / "cache").iterdir()) == []


def test_offline_it_says_what_to_get_and_where_to_put_it(served, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/package.tar.gz"
        monkeypatch.setattr(actg175, "URLS", (url, actg175.URLS[1]))
        with pytest.raises(
            DataError, match=f"download failed.*{url}.*ACTG175.txt.*cache.*MRFORMULA_DATA"
        ):
            load_actg175()


def test_the_environment_comes_before_the_cache(columns, served, monkeypatch):
    load_actg175()
    (served / "ACTG175.txt").write_text(original(columns.assign(age=30)), newline="")
    monkeypatch.setenv("MRFORMULA_DATA", str(served))
    assert (load_actg175()["age"] == 30).all()


def test_the_real_file(actg):
    assert list(actg.columns[:28]) == [*actg175.COLUMNS, "trt"]
    assert (len(actg), actg["cd496"].isna().sum(), actg["trt"].sum()) == (2139, 797, 1607)
