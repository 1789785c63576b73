"""The `bayesar` command."""

import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout

from bayesar.cli.arguments import parser
from bayesar.cli.commands import COMMANDS
from bayesar.errors import InputError, collected_warnings
from bayesar.linalg.parallel import progress

#: Messages name Python's arguments. These are the flags for them, and advice to match.
_FLAGS = {
    r"pass data\.(rename_axis|assign)\(.*?\) with ids='unit'": (
        "put them in a column and name it with --id"
    ),
    r"pass data\.reset_index\(drop=True\)": "save the data without its index",
    r"pass data\.sort_index\(\)": "save the data sorted by its index",
    r"that column is range\(1, \d+\)": "that column holds 1, 2, 3 and so on",
    r"give the geometry its CRS, as data\.set_crs\(4326\) does": "save the map with its CRS",
    r"Give the right CRS with set_crs\(.*?\)": "Save the map with the right CRS",
    r"\b(missing|logdet|sampler|family|exposure|interval)='(\w+)'": r"--\1 \2",
    r"\b(degree|tau|draws|chains|tune|target_accept|ids)=(?=[\d'])": r"--\1 ",
    r"\b(degree|powers|draws|durbin|ids|priors)=(?=[\s,.)])": r"--\1",
    r"--target_accept": "--target-accept",
    r"--(id|prior)s\b": r"--\1",
    r"\brow_sums=True": "--row-sums",
    r"\bdynamic=True": "--dynamic",
    r"\beffects='(\w+)'": r"--effects \1",
    r"\bpanel=(?=[\s,.;:]|$)": "--panel",
    r"\brobust=True": "--robust",
    r"\bcase_weights=(?=[\s,.;:]|$)": "--case-weights",
    r"\b(variance|instruments|censor|offset)=(?=[\s,;:]|\.(?!\.)|$)": r"--\1",
    r"impacts\(by='variable'\)": "--impacts-by variable",
    r"\bstandardize=False": "--standardize no",
    r"(?<!own )\bsample\(\)": "'bayesar fit'",
    r"bayesar\.read_gwt": "--gwt",
    r"\b(coords|lonlat)=\[['\"]([^'\"]+)['\"], ['\"]([^'\"]+)['\"]\]": r"--\1 \2,\3",
    r"\b(coords|lonlat)=": r"--\1",
    r"If (\S+) stands for a missing value, replace it with NaN": (
        r"If \1 stands for a missing value, pass --na='\1' and --missing drop"
    ),
    r"Convert it with pandas\.to_numeric": "Mend it in the file",
}


def in_flags(message: str) -> str:
    """The message on one line, with flags in place of Python's arguments."""
    message = " ".join(message.splitlines())
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


def _with_codes_attached(words: Sequence[str]) -> list[str]:
    """Join --na to its codes, since argparse would take a code like -999,.. for a flag."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--na"] and not re.match(r"--\w", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit code is 0, or 2 for bad input, or 1 for a fault in bayesar."""
    messages: list[str] = []
    try:
        arguments = parser().parse_args(
            _with_codes_attached(sys.argv[1:] if argv is None else argv)
        )
        with (
            collected_warnings() as messages,
            redirect_stdout(sys.stderr),
            progress(sys.stderr.isatty()),
        ):
            output = COMMANDS[arguments.command](arguments)
    except (InputError, OSError, MemoryError) as error:
        # A wrong encoding can be the cause, as when a column's name is not found.
        causes = [message for message in dict.fromkeys(messages) if "--encoding" in message]
        reason = " ".join([str(error) or "There is not enough memory.", *causes])
        print(f"bayesar: {in_flags(reason)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        print(
            f"bayesar: An unexpected error stopped the command: {in_flags(repr(error))}. Please "
            "report it. To see where it arose, run 'python -X dev -m bayesar' with the same flags.",
            file=sys.stderr,
        )
        return 1
    messages = [in_flags(message) for message in dict.fromkeys(messages)]
    text = output.json(messages) if getattr(arguments, "json", False) else output.text()
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    for message in messages:
        print(f"bayesar: warning: {message}", file=sys.stderr)
    return 0
