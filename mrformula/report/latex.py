"""Any text as LaTeX that pdflatex compiles with no package loaded.

Letters of other scripts, such as Cyrillic, are left for the document's own fonts.
"""

import unicodedata

_RESERVED = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # After a row's \\, a bracket or a star would be read as its argument.
    **{character: f"{{{character}}}" for character in "[*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
}
# By their names in Unicode, since many look alike.
_MATHEMATICS = {
    "LESS-THAN OR EQUAL TO": r"\leq", "GREATER-THAN OR EQUAL TO": r"\geq",
    "LESS-THAN OR SLANTED EQUAL TO": r"\leq", "GREATER-THAN OR SLANTED EQUAL TO": r"\geq",
    "LESS-THAN OVER EQUAL TO": r"\leq", "GREATER-THAN OVER EQUAL TO": r"\geq",
    "MUCH LESS-THAN": r"\ll", "MUCH GREATER-THAN": r"\gg", "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx", "TILDE OPERATOR": r"\sim", "IDENTICAL TO": r"\equiv",
    "PROPORTIONAL TO": r"\propto", "PLUS-MINUS SIGN": r"\pm", "MINUS-OR-PLUS SIGN": r"\mp",
    "MINUS SIGN": "-", "MULTIPLICATION SIGN": r"\times", "DIVISION SIGN": r"\div",
    "DOT OPERATOR": r"\cdot", "MIDDLE DOT": r"\cdot", "ASTERISK OPERATOR": r"\ast",
    "FRACTION SLASH": "/", "DIVISION SLASH": "/", "INFINITY": r"\infty", "SQUARE ROOT": r"\surd",
    "N-ARY SUMMATION": r"\sum", "N-ARY PRODUCT": r"\prod", "INTEGRAL": r"\int",
    "PARTIAL DIFFERENTIAL": r"\partial", "INCREMENT": r"\Delta", "ELEMENT OF": r"\in",
    "NOT AN ELEMENT OF": r"\notin", "UNION": r"\cup", "INTERSECTION": r"\cap",
    "EMPTY SET": r"\emptyset", "LOGICAL AND": r"\wedge", "LOGICAL OR": r"\vee",
    "RIGHTWARDS ARROW": r"\rightarrow", "LEFTWARDS ARROW": r"\leftarrow",
    "UPWARDS ARROW": r"\uparrow", "DOWNWARDS ARROW": r"\downarrow",
    "LEFT RIGHT ARROW": r"\leftrightarrow", "RIGHTWARDS DOUBLE ARROW": r"\Rightarrow",
    "PRIME": "'", "DEGREE SIGN": r"^\circ", "CHECK MARK": r"\surd", "BULLET": r"\bullet",
    "LEFT-POINTING DOUBLE ANGLE QUOTATION MARK": r"\ll",
    "RIGHT-POINTING DOUBLE ANGLE QUOTATION MARK": r"\gg",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma",
}  # fmt: skip
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigma "
    "tau upsilon phi chi psi omega"
)
# LaTeX has no command for a Greek letter that looks like a Latin one.
_AS_LATIN = {
    "Alpha": "A", "Beta": "B", "Epsilon": "E", "Zeta": "Z", "Eta": "H", "Iota": "I", "Kappa": "K",
    "Mu": "M", "Nu": "N", "Omicron": "O", "Rho": "P", "Tau": "T", "Chi": "X", "omicron": "o",
}  # fmt: skip
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def _symbols() -> dict[str, str]:
    symbols = {unicodedata.lookup(name): f"${code}$" for name, code in _MATHEMATICS.items()}
    for letter in _GREEK.split():
        for case, command in (("SMALL", letter), ("CAPITAL", letter.capitalize())):
            name = f"GREEK {case} LETTER {letter.replace('lambda', 'lamda')}"
            symbols[unicodedata.lookup(name)] = _AS_LATIN.get(command, f"$\\{command}$")
    return symbols | {"\N{HYPHEN}": "-", "\N{FEMALE SIGN}": "(f)", "\N{MALE SIGN}": "(m)"}


_KNOWN = _RESERVED | _symbols()


def latex_text(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(character: str) -> str:
    if character in _KNOWN:
        return _KNOWN[character]
    if unicodedata.category(character) in ("Cc", "Cf", "Zs", "Zl", "Zp"):
        return " " if character.isspace() else ""
    kind = unicodedata.decomposition(character).partition(" ")[0]
    plain = unicodedata.normalize("NFKC", character)  # such as the micro sign, or a half
    if plain == character:
        return character
    return f"{_SCRIPTS[kind]}{{{latex_text(plain)}}}" if kind in _SCRIPTS else latex_text(plain)
