"""The `bayesar` command."""

import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout

from bayesar.cli.arguments import parser
from bayesar.cli.commands import COMMANDS
from bayesar.errors import InputError, collected_warnings
from bayesar.linalg.parallel import progress

#: Messages name Python's arguments. These are the flags for them.
_FLAGS = {
    r"\b(missing|logdet|sampler|family|exposure)='(\w+)'": r"--\1 \2",
    r"\b(degree|tau|draws|chains|tune|target_accept|ids)=(?=[\d'])": r"--\1 ",
    r"\b(degree|powers|draws|durbin|ids|priors)=(?=[\s,.)])": r"--\1",
    r"--target_accept": "--target-accept",
    r"--(id|prior)s\b": r"--\1",
    r"\bstandardize=False": "--standardize no",
    r"(?<!own )\bsample\(\)": "'bayesar fit'",
    r"bayesar\.read_gwt": "--gwt",
    r"Convert it with pandas\.to_numeric": "Mend it in the file",
}


def in_flags(message: str) -> str:
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = parser().parse_args(argv)
        with (
            collected_warnings() as messages,
            redirect_stdout(sys.stderr),
            progress(sys.stderr.isatty()),
        ):
            output = COMMANDS[arguments.command](arguments)
    except (InputError, OSError, MemoryError) as error:
        print(f"bayesar: {in_flags(str(error) or 'There is not enough memory.')}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    messages = [in_flags(message) for message in dict.fromkeys(messages)]
    text = output.json(messages) if getattr(arguments, "json", False) else output.text()
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    for message in messages:
        print(f"bayesar: warning: {message}", file=sys.stderr)
    return 0
