"""Any text as LaTeX that pdflatex compiles with no package loaded.

That covers Latin and Greek letters with their accents, and the common symbols. Other scripts, such
as Cyrillic, are left for the document's own fonts.
"""

import re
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
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma", "UP TACK": r"\perp", "DIVIDES": r"\mid",
    "ASYMPTOTICALLY EQUAL TO": r"\simeq", "APPROXIMATELY EQUAL TO": r"\cong",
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
# The default encoding of fonts lacks these, and T1 has them.
_IN_T1 = {
    "\xd0": "DH", "\xf0": "dh", "\xde": "TH", "\xfe": "th", "\u0110": "DJ", "\u0111": "dj",
    "\u014a": "NG", "\u014b": "ng", "\u201a": "quotesinglbase", "\u201e": "quotedblbase",
    "\u2039": "guilsinglleft", "\u203a": "guilsinglright",
}  # fmt: skip
_LOOKALIKES = {
    **dict.fromkeys("\u02bb\u02bd\u02bf\u201b", "{`}"),  # such as the okina of Hawaiian
    **dict.fromkeys("\u02b9\u02bc\u02be", "{'}"),
    "\N{HYPHEN}": "-", "\N{FEMALE SIGN}": "(f)", "\N{MALE SIGN}": "(m)",
}  # fmt: skip
# Combining accents, in text and in mathematics. An apostrophe serves for a hook or a breathing.
_ABOVE = {
    "\u0300": (r"\`", r"\grave"), "\u0301": (r"\'", r"\acute"), "\u0302": (r"\^", r"\hat"),
    "\u0303": (r"\~", r"\tilde"), "\u0304": (r"\=", r"\bar"), "\u0305": (r"\=", r"\bar"),
    "\u0306": (r"\u", r"\breve"), "\u0307": (r"\.", r"\dot"), "\u0308": (r'\"', r"\ddot"),
    "\u030a": (r"\r", r"\mathring"), "\u030b": (r"\H", r'\mathaccent"7D '),
    "\u030c": (r"\v", r"\check"), "\u0342": (r"\~", r"\tilde"), "\u20d7": ("", r"\vec"),
    **dict.fromkeys("\u0309\u0313", ("", r'\mathaccent"27 ')), "\u0314": ("", r'\mathaccent"60 '),
}  # fmt: skip
_AROUND = {
    "\u031b": "%s{'}", "\u0323": r"\d{%s}", "\u0326": r"\textcommabelow{%s}", "\u0327": r"\c{%s}",
    "\u0328": r"{\fontencoding{T1}\selectfont\k{%s}}", "\u0331": r"\b{%s}",
    "\u0332": r"\underline{%s}", "\u0338": r"\rlap{/}%s",
}  # fmt: skip
_MARKS = "\u0300-\u036f\u20d0-\u20ff"
_UNDERSTOOD = re.compile("[\x00-\xff\u0131\u0141\u0142\u0152\u0153]")  # as they are


def _symbols() -> dict[str, str]:
    symbols = {unicodedata.lookup(name): f"${code}$" for name, code in _MATHEMATICS.items()}
    for letter in _GREEK.split():
        for case, command in (("SMALL", letter), ("CAPITAL", letter.capitalize())):
            name = f"GREEK {case} LETTER {letter.replace('lambda', 'lamda')}"
            symbols[unicodedata.lookup(name)] = _AS_LATIN.get(command, f"$\\{command}$")
    return symbols | {
        each: rf"\UseTextSymbol{{T1}}{{\{name}}}{{}}" for each, name in _IN_T1.items()
    }


_KNOWN = _RESERVED | _LOOKALIKES | _symbols()


def latex_text(text: str) -> str:
    characters = re.findall(f"(?s).[{_MARKS}]*", unicodedata.normalize("NFC", text))
    return "".join(map(_with_accents, characters))


def _with_accents(character: str) -> str:
    if character in _KNOWN or _UNDERSTOOD.fullmatch(character):
        return _character(character)
    base, *marks = list(unicodedata.normalize("NFD", character))
    written = _character(base)
    if not marks or not (written.isascii() or _UNDERSTOOD.match(base)):
        return character if marks else written
    above = [_ABOVE[mark] for mark in marks if mark in _ABOVE]
    if len(above) == 1 and above[0][0] and base.isascii() and base.isalnum():
        written = f"{above[0][0]}{{{written}}}"
    elif above:  # only mathematics can stack accents, or put one on a Greek letter
        is_symbol = re.fullmatch(r"\$[^$]*\$", written)
        written = written.strip("$") if is_symbol else rf"\textrm{{{written}}}"
        for _, command in above:
            written = f"{command}{{{written}}}"
        written = f"${written}$"
    for mark in marks:
        written = _AROUND.get(mark, "%s") % written
    return written


def _character(character: str) -> str:
    if character in _KNOWN:
        return _KNOWN[character]
    category, name = unicodedata.category(character), unicodedata.name(character, "")
    if category in ("Cc", "Cf", "Zs", "Zl", "Zp") or name.startswith(("COMBINING", "VARIATION")):
        return " " if character.isspace() else ""
    kind = unicodedata.decomposition(character).partition(" ")[0]
    plain = unicodedata.normalize("NFKC", character)  # such as the micro sign, or a half
    if plain != character:
        return f"{_SCRIPTS[kind]}{{{latex_text(plain)}}}" if kind in _SCRIPTS else latex_text(plain)
    rare = re.fullmatch(r"(?:LATIN|GREEK|MODIFIER) (?:.*LETTER )?(.*?)(?: WITH .*)?", name)
    if not rare or _UNDERSTOOD.match(character):
        return character
    # No font has it. An h with a stroke becomes h, and a schwa is spelt out.
    letter = rare[1] if character.isupper() else rare[1].lower()
    return letter if len(letter) == 1 else f"({letter.lower()})"
