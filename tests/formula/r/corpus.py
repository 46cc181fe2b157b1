"""Formulas to compare with R, and the data that they read.

`make r-fixture` runs this file, which runs fit.R and stores R's numbers in numbers.json. For each
formula these are whether R found it collinear, the residual sum of squares, and six fitted values.
A formula that R refuses has none.
"""

import json
import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
N_GENERATED = 300


def make_data(n=120):
    rng = np.random.RandomState(0)  # whose stream NumPy promises to keep
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.randint(0, 700, n), "D")
    grades = ["mild", "moderate", "high"]
    data = pd.DataFrame(
        {
            **{name: rng.normal(size=n).round(3) for name in ("y", "x", "z", ".hidden")},
            **{name: rng.gamma(4, size=n).round(3) for name in ("w", "Weight..kg.", "body mass")},
            "p": rng.uniform(0.05, 0.95, n).round(3),
            "age": rng.randint(20, 70, n),
            "k": rng.randint(0, 6, n),
            "tied": rng.choice(9, n, p=np.array([1, 2, 3, 5, 15, 6, 4, 3, 1]) / 40),
            "trt": rng.randint(0, 2, n),
            "dose": rng.choice([10, 20, 50], n),
            "flag": rng.rand(n) < 0.5,
            "g": pd.Categorical(rng.choice(list("abc"), n)),
            "h": pd.Categorical(rng.choice(list("uv"), n)),
            "grade": pd.Categorical(rng.choice(grades, n), grades, ordered=True),
            "spare": pd.Categorical(
                rng.choice(["one", "two", "three"], n), ["one", "unused", "two", "three"]
            ),
            "site": rng.choice(["north", "south", "west"], n),
            "mixed": rng.choice(["a", "B", "c"], n),
            "lab": np.where(rng.rand(n) < 0.2, np.nan, rng.normal(size=n).round(3)),
            "smoker": rng.choice(np.array(["yes", "no", None]), n),
            "entry": entry,
            "exit": entry + pd.to_timedelta(rng.randint(5, 70, n), "D"),
        }
    )
    return data.assign(y=(data.y + np.sin(2 * data.x) + data.age / 20).round(3))


def beyond(data):
    """Rows outside the range of the data, where a basis is extrapolated."""
    return data.head(2).assign(age=[10, 85], x=[-4, 4], tied=[-1, 10])


def written(name):
    return (HERE / f"{name}.txt").read_text("utf-8").splitlines()


def generated():
    """Formulas from the grammar, with few brackets so that precedence matters."""
    rng = random.Random(0)

    def spelt(rule, depth):
        plain, nested = GRAMMAR[rule]
        words = rng.choice(nested if depth and rng.random() < 0.75 else plain).split(" ")
        return " ".join(
            spelt(word, max(depth - 1, 0)) if word in GRAMMAR else word for word in words
        )

    found = {}
    while len(found) < N_GENERATED:
        found[f"y ~ {spelt('TERMS', 3) if len(found) % 3 else 'z + ' + spelt('CALL', 4)}"] = None
    return list(found)


GRAMMAR = {
    "TERMS": (
        [
            *("x", "z", "w", "trt", "g", "g", "h", "h", "flag", "grade", "log(w)"),
            *("ns(age,2)", "poly(x,2)", "bs(p,degree=2)", "cut(p,2)", "factor(dose)"),
        ],
        [
            *(
                f"TERMS {operator} TERMS"
                for operator in ("+", "+", "+", "*", ":", "/", "-", "%in%")
            ),
            *("( TERMS + TERMS )", "( TERMS + TERMS )^2", "( TERMS - 1 )", "( 0 + TERMS )"),
            *("TERMS + 1", "TERMS - 0", "TERMS + offset(p)"),
        ],
    ),
    "CALL": (
        ["I( NUMBER )"],
        [
            "I( NUMBER )",
            "I( NUMBER )",
            "I( TRUTH )",
            "ns( NUMBER + p ,3):trt",
            "cut( NUMBER + p ,2)",
        ],
    ),
    "NUMBER": (
        ["x", "w", "age", "k", "p", "flag", "x^2", "2^-k", "as.numeric(grade)"],
        [
            *(f"NUMBER {operator} NUMBER" for operator in "+-*"),
            *("NUMBER / w", "- NUMBER", "( NUMBER )", "NUMBER %% 3", "NUMBER %/% 2", "( TRUTH )"),
            *("abs( NUMBER )", "round( NUMBER ,1)", "pmax( NUMBER , NUMBER )", "sin( NUMBER )"),
            "ifelse( TRUTH , NUMBER , NUMBER )",
        ],
    ),
    "TRUTH": (
        ["flag", "x > 0", "g == 'a'", "k %in% 1:3", "is.na(lab)", "grade < 'high'"],
        ["TRUTH & TRUTH", "TRUTH | TRUTH", "! TRUTH", "( TRUTH )", "NUMBER > p"],
    ),
}


def ask_r():
    groups = {name: written(name) for name in ("everyday", "awkward")} | {"generated": generated()}
    asked = {"formulas": [text for each in groups.values() for text in each]}
    asked["bases"] = written("bases")
    with tempfile.TemporaryDirectory() as name:
        folder, data = Path(name), make_data()
        data.to_csv(folder / "data.csv", index=False)
        beyond(data).to_csv(folder / "beyond.csv", index=False)
        for kind, lines in asked.items():
            (folder / kind).write_text("\n".join(lines) + "\n")
        subprocess.run(["Rscript", HERE / "fit.R", folder], check=True)
        answers = {
            text: line
            for kind, lines in asked.items()
            for text, line in zip(
                lines, (folder / f"{kind}.out").read_text().splitlines(), strict=True
            )
        }
    groups["bases"] = asked["bases"]
    return {group: {text: answers[text] for text in texts} for group, texts in groups.items()}


def stored():
    """R's numbers, by group and then by formula."""
    groups = json.loads((HERE / "numbers.json").read_text("utf-8"))
    return {
        group: {text: np.array(line.split(), dtype=float) for text, line in lines.items()}
        for group, lines in groups.items()
    }


if __name__ == "__main__":
    (HERE / "numbers.json").write_text(json.dumps(ask_r(), indent=0) + "\n")
