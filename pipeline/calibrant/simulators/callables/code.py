"""What a function's compiled code does and names, whatever its file, its lines and its comments."""

import dis
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

from calibrant.hashing import digest


def code_digest(code: CodeType) -> str:
    """Return the hash of compiled code, with the functions and comprehensions inside it."""
    arguments = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags)
    names = (code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars)
    constants = [_constant(value) for value in code.co_consts]
    return digest(code.co_code.hex(), code.co_exceptiontable.hex(), arguments, names, constants)


def nested(code: CodeType) -> Iterator[CodeType]:
    """Yield the code itself, and that of all the functions, classes and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def global_names(code: CodeType) -> list[str]:
    """Return the global and built-in names that the code reads."""
    instructions = (instruction for inner in nested(code) for instruction in dis.get_instructions(inner))
    return sorted({step.argval for step in instructions if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})


def imported_names(code: CodeType, package: str) -> Iterator[str]:
    """Yield the full name of each module that the code's own import statements may load. It lies in `package`."""
    for inner in nested(code):
        steps = [step for step in dis.get_instructions(inner) if step.opname != "EXTENDED_ARG"]
        for index, step in enumerate(steps):
            if step.opname != "IMPORT_NAME":
                continue
            # The two constants before it are the number of leading dots, and the names after `import`.
            dots, members = steps[index - 2].argval, steps[index - 1].argval
            base = package.rsplit(".", dots - 1)[0] if dots else ""
            name = ".".join(part for part in (base, step.argval) if part)
            yield name
            yield from (f"{name}.{member}" for member in members or ())


def digests_in_file(path: Path) -> set[str]:
    """Return the digest of all the code in a Python file as it now is. The file is compiled, and never run."""
    try:
        module = compile(path.read_bytes(), str(path), "exec", dont_inherit=True)
    except (OSError, SyntaxError, ValueError):
        return set()
    return {code_digest(code) for code in nested(module)}


def _constant(value: Any) -> Any:
    """Return a constant of some code in a form that hashes alike in every process."""
    if isinstance(value, CodeType):
        return code_digest(value)
    if isinstance(value, frozenset):
        return ["set", *sorted(digest(_constant(item)) for item in value)]
    if isinstance(value, tuple):
        return ["tuple", *map(_constant, value)]
    return repr(value)
