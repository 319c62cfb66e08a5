"""The files of a transaction take their names together, or not at all."""

import os
from contextlib import suppress

import pytest

from torchpdhg.storage.writing import Transaction, open_atomically


def write(transaction, path, fails=False):
    with transaction.open_file(path) as file:
        file.write(b"new")
        if fails:
            raise KeyError


def test_files_take_their_names_only_at_the_end(tmp_path):
    (tmp_path / "a").write_bytes(b"old")
    with Transaction() as transaction:
        write(transaction, tmp_path / "a")
        with suppress(KeyError):
            write(transaction, tmp_path / "half", fails=True)
        with transaction.redirect(tmp_path / "b") as path:
            path.write_bytes(b"new")
            path.with_name("c").write_bytes(b"new")
        assert [path.name for path in transaction.pending.values()] == ["a", "b", "c"]
        assert (tmp_path / "a").read_bytes() == b"old"
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == dict.fromkeys("abc", b"new")


def test_a_failure_gives_up_every_file_of_its_own_transaction_and_no_other(tmp_path):
    with suppress(KeyError), Transaction() as transaction:
        write(transaction, tmp_path / "a")
        with open_atomically(tmp_path / "other") as file:
            file.write(b"new")
        write(transaction, tmp_path / "b", fails=True)
    assert os.listdir(tmp_path) == ["other"]


def test_a_writer_that_makes_no_file_is_an_error(tmp_path):
    failure = pytest.raises(OSError, match="made no file")
    with failure, Transaction() as transaction, transaction.redirect(tmp_path / "a") as path:
        path.with_name("b").touch()
    assert os.listdir(tmp_path) == []
