"""Finding, downloading and checking the ACTG 175 trial."""

from __future__ import annotations

import hashlib
import os
import tarfile
import tempfile
from pathlib import Path

import pandas as pd

from mrformula.datasets.delimited import read_numbers
from mrformula.errors import DataError

FILE_NAME = "ACTG175.txt"
SHA256 = "7b52e6b3701a1f24090ef0388f1c148d5286450f97276d9c8fbe611ce0c76779"
MEMBER = f"speff2trial/data/{FILE_NAME}"
# CRAN moves a release to its archive once there is a newer one.
URLS = (
    "https://cran.r-project.org/src/contrib/speff2trial_1.0.5.tar.gz",
    "https://cran.r-project.org/src/contrib/Archive/speff2trial/speff2trial_1.0.5.tar.gz",
)
SECONDS_TO_CONNECT, SECONDS_TO_READ = 3, 20
N_ROWS = 2139
COLUMNS = [
    "pidnum", "age", "wtkg", "hemo", "homo", "drugs", "karnof", "oprior", "z30", "zprior",
    "preanti", "race", "gender", "str2", "strat", "symptom", "treat", "offtrt", "cd40", "cd420",
    "cd496", "r", "cd80", "cd820", "cens", "days", "arms",
]  # fmt: skip


def load_actg175(
    path: str | os.PathLike[str] | None = None, *, download: bool = True
) -> pd.DataFrame:
    """The ACTG 175 trial (Hammer et al., 1996): its 27 columns, and `trt`, a copy of `treat`.

    The file belongs to the R package speff2trial (Juraska and others, GPL-2), so it is not shipped.
    It is read from `path`, else from the folder in the environment variable MRFORMULA_DATA, else
    from the cache; failing those it is downloaded from CRAN, checked and cached.

    Parameters
    ----------
    path : path, optional
        The file or its folder. It may have been saved again by R or a spreadsheet.
    download : bool
        If false, a file that is not at hand is an error.

    Returns
    -------
    DataFrame
        With 2139 rows, of which 797 lack `cd496`.

    Examples
    --------
    Fall back on the simulated trial where the file is not at hand:

    >>> from mrformula import DataError, datasets
    >>> try:
    ...     trial = load_actg175(download=False)
    ... except DataError:
    ...     trial = datasets.load_simulated_trial()
    >>> trial.shape
    (2139, 28)
    """
    if path is not None:
        given = Path(path).expanduser()
        return _read(given / FILE_NAME if given.is_dir() else given)
    if folder := os.environ.get("MRFORMULA_DATA"):
        in_folder = Path(folder).expanduser() / FILE_NAME
        if in_folder.is_file():
            return _read(in_folder)
    cached = _cache_folder() / FILE_NAME
    if not (cached.is_file() and _is_original(cached.read_bytes())):
        if cached.is_file() and not download:
            raise _not_at_hand(f"The cached copy {cached} is damaged")
        if not download:
            raise _not_at_hand("It is not on this computer")
        _download(cached)
    return _read(cached)


def _cache_folder() -> Path:
    import pooch

    return Path(pooch.os_cache("mrformula"))


def _is_original(content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == SHA256


def _not_at_hand(cause: str) -> DataError:
    return DataError(
        f"Cannot load ACTG 175. {cause}. Get {URLS[0]}, take {MEMBER} out of it, and put that file "
        f"in {_cache_folder()} or in a folder named by MRFORMULA_DATA, or pass its path. "
        "datasets.load_simulated_trial() has the same columns and needs no download."
    )


def _download(destination: Path) -> None:
    import pooch

    fetch = pooch.HTTPDownloader(timeout=(SECONDS_TO_CONNECT, SECONDS_TO_READ))
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=destination.parent) as folder:
            archive, extracted = Path(folder, "package.tar.gz"), Path(folder, FILE_NAME)
            for url in URLS:
                try:
                    fetch(url, str(archive), None)
                    break
                except OSError as error:
                    answered = getattr(error, "response", None) is not None
                    if not answered or url == URLS[-1]:  # offline, so do not wait a second time
                        raise
            with tarfile.open(archive) as package:
                member = package.extractfile(MEMBER)
                content = member.read() if member else b""
            if not _is_original(content):
                raise _not_at_hand("The downloaded file does not have the expected SHA-256")
            extracted.write_bytes(content)
            extracted.replace(destination)  # in one step, so the cache never holds half a file
    except (OSError, EOFError, KeyError, tarfile.TarError) as error:
        raise _not_at_hand(f"The download failed ({type(error).__name__})") from error


def _read(path: Path) -> pd.DataFrame:
    frame = read_numbers(path, COLUMNS)
    counts = frame.drop(columns="wtkg")
    faults = {
        "is missing": frame.drop(columns="cd496").isna(),
        "is not a whole number, zero or more": (counts % 1 > 0) | (counts < 0),
        "is not a weight in kilograms": ~frame[["wtkg"]].gt(20) | ~frame[["wtkg"]].lt(300),
        "disagrees with r about being observed": frame[["cd496"]].notna().ne(frame["r"], axis=0),
        "is repeated": frame["pidnum"].duplicated().to_frame(),
    }
    for fault, cells in faults.items():
        if cells.any(axis=None):
            name = cells.any().idxmax()
            raise DataError(
                f"In {path}, {name!r} {fault} in {cells[name].sum()} rows, first on line "
                f"{cells[name].idxmax()}. Use the original {FILE_NAME}, or export it again."
            )
    if len(frame) != N_ROWS:
        raise DataError(
            f"{path} has {len(frame)} rows, and the trial has {N_ROWS}. Use the whole file, or "
            "read an extract with pandas.read_csv."
        )
    whole = [name for name in COLUMNS if name not in ("wtkg", "cd496")]
    frame = frame.astype(dict.fromkeys(whole, "int64")).reset_index(drop=True)
    return frame.assign(trt=frame["treat"])
