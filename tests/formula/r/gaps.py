"""Expressions over columns with gaps, generated for each place that a call can hold one.

`make r-fixture` runs this file, which runs gaps.R and stores R's numbers in gaps.json. R leaves out
the rows where an expression is NA, so the calls here pass missing="drop".
"""

import json
import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
PER_POSITION = 25

# Each position's rule, and the text around it. gaps.R says what is computed there.
POSITIONS = {
    "response": ("NUMBER", "{}"),
    "binary response": ("TRUTH", "{}"),
    "time": ("NUMBER", "1 + round(abs({}))"),
    "event": ("TRUTH", "{}"),
    "covariate": ("NUMBER", "I({})"),
    "candidate": ("NUMBER", "I({})"),
    "subset": ("TRUTH", "{}"),
    "weights": ("NUMBER", "1 + abs({})"),
    "offset": ("NUMBER", "1 * ({})"),
}
GRAMMAR = {
    "NUMBER": (
        ["a", "b", "k", "x", "0"],
        [
            *("NUMBER + NUMBER", "NUMBER * a", "abs( NUMBER )", "b - ( TRUTH )"),
            *["ifelse( TRUTH , NUMBER , NUMBER )"] * 3,
            *("ifelse( TRUTH , NA , NUMBER )", "ifelse( TRUTH , NUMBER , TRUTH )"),
            *("ifelse(is.na( NUMBER + b ), k , NUMBER )", "ifelse(a > 0, log(a), NA_real_)"),
            *("pmax( NUMBER , a )", "pmin( NUMBER , b ,na.rm=TRUE)"),
            "rowMeans(cbind(a, b, NUMBER ),na.rm=TRUE)",
        ],
    ),
    "TRUTH": (
        ["flag", "a > 0", "b < 0", "x > 0", "word == 'yes'", "k %in% 1:2", "is.na(a)", "!is.na(b)"],
        [
            *["TRUTH & TRUTH", "TRUTH | TRUTH"] * 2,
            *("! TRUTH", "( TRUTH )", "NUMBER > x", "xor( TRUTH , TRUTH )"),
            *("ifelse( TRUTH , TRUTH , TRUTH )", "ifelse( TRUTH , NA , TRUTH )", "( TRUTH | NA )"),
        ],
    ),
}


def make_data(n=150):
    rng = np.random.RandomState(1)  # whose stream NumPy promises to keep
    gappy = {
        "a": rng.normal(size=n).round(3),
        "b": rng.normal(size=n).round(3),
        "k": rng.randint(0, 4, n),
        "flag": rng.rand(n) < 0.5,
        "word": rng.choice(["yes", "no"], n),
        "partial": rng.normal(size=n).round(3),
    }
    data = pd.DataFrame({name: rng.normal(size=n).round(3) for name in ("y", "x", "z")})
    data = data.assign(days=rng.randint(1, 6, n), died=rng.randint(0, 2, n))
    return data.assign(**{k: pd.Series(v).where(rng.rand(n) > 0.15) for k, v in gappy.items()})


def generated():
    rng = random.Random(1)

    def spelt(rule, depth):
        words = rng.choice(GRAMMAR[rule][depth > 1 or (depth and rng.random() < 0.5)]).split(" ")
        return " ".join(spelt(x, max(depth - 1, 0)) if x in GRAMMAR else x for x in words)

    return {
        position: sorted({around.format(spelt(rule, 2)) for _ in range(PER_POSITION)})
        for position, (rule, around) in POSITIONS.items()
    }


def ask_r():
    asked = [(position, text) for position, texts in generated().items() for text in texts]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        make_data().to_csv(folder / "data.csv", index=False)
        pd.DataFrame(asked, columns=["position", "text"]).to_csv(folder / "asked.csv", index=False)
        subprocess.run(["Rscript", HERE / "gaps.R", folder], check=True)
        lines = (folder / "answers").read_text().splitlines()
    answers = {position: {} for position in POSITIONS}
    for (position, text), line in zip(asked, lines, strict=True):
        answers[position][text] = line
    return answers


def stored():
    """R's numbers, by position and expression. There are none where R found nothing to fit."""
    return {
        position: {text: np.array(line.split(), dtype=float) for text, line in lines.items()}
        for position, lines in json.loads((HERE / "gaps.json").read_text("utf-8")).items()
    }


if __name__ == "__main__":
    (HERE / "gaps.json").write_text(json.dumps(ask_r(), indent=0) + "\n")
