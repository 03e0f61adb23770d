"""Keeping text as text in each format. Labels are the user's, and may hold any character."""

import html
import re

NUMBER = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")
MARKED_NUMBER = re.compile(NUMBER.pattern + "[*\N{DAGGER}]*")
INTERVAL = re.compile(rf"\[({NUMBER.pattern}|-inf), ({NUMBER.pattern}|inf)\]")

# A spreadsheet evaluates a cell that begins with one of these.
FORMULA_STARTS = ("=", "+", "-", "@")

LATEX_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "#$%&_{}"},
        # At the start of a row, these would be read as arguments of the line break before it.
        **{character: "{" + character + "}" for character in "[*"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "\N{DAGGER}": r"\dag{}",
        "~": r"\textasciitilde{}",
        # In the default font encoding, these print as other symbols.
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "`": r"\texttt{\char18}",
    }
)


def one_line(text: str) -> str:
    """Text without the line breaks and control characters that would tear a table apart."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)


def to_html(text: str) -> str:
    # Notebooks typeset whatever stands between two dollar signs, unless a tag parts them.
    return html.escape(text).replace("$", "<span>$</span>")


def to_latex(text: str) -> str:
    if text.startswith("-") and MARKED_NUMBER.fullmatch(text):
        return "$-$" + to_latex(text[1:])
    if INTERVAL.fullmatch(text):
        return re.sub("(?<!e)-", "$-$", text.translate(LATEX_ESCAPES))
    return re.sub("-(?=-)", "-{}", text.translate(LATEX_ESCAPES))  # no dash ligatures


def to_csv(text: str) -> str:
    """A cell before quoting; a leading apostrophe is the spreadsheets' mark for text."""
    is_formula = text.lstrip().startswith(FORMULA_STARTS) and not NUMBER.fullmatch(text)
    return "'" + text if is_formula else text
